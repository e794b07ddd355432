"""Expect log records, or hold them back until a test fails."""

import copy
import functools
import logging
import re
import sys
import unittest
from collections.abc import Callable
from types import TracebackType
from typing import Any, ClassVar, Self

from asynctest_kit.loop.patching import replace

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_MAX_LISTED = 20


def _message(record: logging.LogRecord) -> str:
    try:
        return record.getMessage()
    except Exception:  # the handlers will report the bad format
        return str(record.msg)


class ExpectLog:
    """A `with` block that must log a message that starts with a match for `regex`.

    It watches `logger` (a Logger or its name) and its children, and keeps matching records from
    the handlers. With `level`, only records at that level match, and the logger is opened to it.
    """

    _active: ClassVar[list["ExpectLog"]] = []
    _unhook: ClassVar[Callable[[], None]]

    def __init__(
        self,
        logger: "logging.Logger | logging.LoggerAdapter[Any] | str",
        regex: "str | re.Pattern[str]",
        required: bool = True,
        level: int | str | None = None,
    ) -> None:
        while isinstance(logger, logging.LoggerAdapter):
            logger = logger.logger
        if not isinstance(logger, logging.Logger | str):
            raise TypeError(f"ExpectLog takes a logger or its name, not {logger!r}.")
        self.logger = logging.getLogger(logger) if isinstance(logger, str) else logger
        self.regex = re.compile(regex)
        self.required = required
        self.level = _level_number(level)
        #: The records that matched.
        self.records: list[logging.LogRecord] = []
        #: Whether any record in the block came with a traceback.
        self.logged_stack = False
        self._others: list[str] = []
        self._other_count = 0
        self._lowered_from: tuple[int, int] | None = None

    @property
    def matched(self) -> int:
        """How many records matched."""
        return len(self.records)

    def __enter__(self) -> Self:
        # An earlier block's match must not satisfy this one.
        self.records, self.logged_stack, self._others, self._other_count = [], False, [], 0
        if self.level is not None and self.level < self.logger.getEffectiveLevel():
            self._lowered_from = (self.logger.level, self.logger.getEffectiveLevel())
            self.logger.setLevel(self.level)
        if not ExpectLog._active:
            # A logger's filters don't see its children's records, and handlers come and go.
            handle = logging.Logger.handle

            def intercept(logger: logging.Logger, record: logging.LogRecord) -> None:
                if not any([each._takes(logger, record) for each in ExpectLog._active]):  # noqa: C419
                    handle(logger, record)

            ExpectLog._unhook = replace(logging.Logger, "handle", intercept)
        ExpectLog._active.append(self)
        return self

    def _takes(self, source: logging.Logger, record: logging.LogRecord) -> bool:
        logger: logging.Logger | None = source
        has_own_level = False
        while logger is not None and logger is not self.logger:
            has_own_level = has_own_level or bool(logger.level)
            logger = logger.parent
        if logger is None:
            return False
        self.logged_stack = self.logged_stack or bool(record.exc_info)
        message = _message(record)
        if self.regex.match(message) and self.level in (None, record.levelno):
            self.records.append(record)
            return True
        self._other_count += 1
        if len(self._others) < _MAX_LISTED:
            self._others.append(f"  {record.levelname} {record.name}: {message}")
        # Opening the logger must not add noise.
        lowered = self._lowered_from
        return lowered is not None and not has_own_level and record.levelno < lowered[1]

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        ExpectLog._active.remove(self)
        if not ExpectLog._active:
            ExpectLog._unhook()
        if self._lowered_from is not None:
            self.logger.setLevel(self._lowered_from[0])
            self._lowered_from = None
        if kind is None and self.required and not self.records:
            raise AssertionError(self._miss())

    def _miss(self) -> str:
        at = "" if self.level is None else f" at {logging.getLevelName(self.level)}"
        lines = [
            f"did not get expected log message: nothing on {self.logger.name!r}{at} "
            f"starts with a match for {self.regex.pattern!r}.",
            "Logged instead:" if self._others else "Nothing was logged there.",
            *self._others,
        ]
        if more := self._other_count - len(self._others):
            lines.append(f"  ... and {more} more")
        if self.logger.disabled or self.logger.manager.disable:
            lines.append("Logging is off, through logging.disable() or the logger's `disabled`.")
        elif self.level is None and (floor := self.logger.getEffectiveLevel()) > logging.DEBUG:
            lines.append(
                f"Records below {logging.getLevelName(floor)} are off; level= turns one on."
            )
        return "\n".join(lines)


def _level_number(level: int | str | None) -> int | None:
    if not isinstance(level, str):
        return level
    names = logging.getLevelNamesMapping()
    if level.upper() not in names:
        raise ValueError(f"level={level!r} must be a number or one of {', '.join(names)}.")
    return names[level.upper()]


class LogTrapTestCase(unittest.TestCase):
    """A TestCase whose log output appears only if the test fails. It mixes with the other bases.

    Handlers that the test adds to read its own logs, as assertLogs does, still get them at once.
    """

    def run(self, result: unittest.TestResult | None = None) -> unittest.TestResult | None:
        """Run the test with its log records held back."""
        real = self.defaultTestResult() if result is None else result
        trap = _LogTrap()
        try:
            super().run(_ReleasingResult(real, trap.release))  # type: ignore[arg-type]
        except BaseException:
            trap.release()
            raise
        finally:
            trap.close()
        return real


class _LogTrap:
    def __init__(self) -> None:
        loggers = [logging.root, *logging.root.manager.loggerDict.values()]
        older = {each for logger in loggers for each in getattr(logger, "handlers", ())}
        self._held: list[tuple[logging.Handler, logging.LogRecord]] = []
        self._holding = True
        self._handle = handle = logging.Handler.handle

        def hold(handler: logging.Handler, record: logging.LogRecord) -> object:
            if not self._holding or not (handler in older or _is_output(handler)):
                return handle(handler, record)
            frozen = copy.copy(record)  # its arguments may change before it is written
            frozen.msg, frozen.args = _message(record), None
            self._held.append((handler, frozen))
            return True

        self._unhook = replace(logging.Handler, "handle", hold)

    def release(self) -> None:
        self._holding = False
        held, self._held = self._held, []
        for handler, record in held:
            self._handle(handler, record)

    def close(self) -> None:
        self._holding = False
        self._held = []
        self._unhook()


def _is_output(handler: logging.Handler) -> bool:
    stream = getattr(handler, "stream", None)
    return stream is not None and stream in (sys.stderr, sys.stdout, sys.__stderr__, sys.__stdout__)


class _ReleasingResult:
    """Passes everything on to `result`, and calls `release` just before a failure."""

    def __init__(self, result: object, release: Callable[[], None]) -> None:
        vars(self).update(_result=result, _release=release)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._result, name, value)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._result, name)
        if name in ("addError", "addFailure", "addUnexpectedSuccess", "addSubTest"):
            return functools.partial(self._report, name, attribute)
        return attribute

    def _report(self, name: str, report: Callable[..., object], *args: Any, **kwargs: Any) -> Any:
        if name != "addSubTest" or args[-1] is not None:
            self._release()
        return report(*args, **kwargs)
