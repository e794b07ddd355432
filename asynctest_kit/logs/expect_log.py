"""`ExpectLog`: a block that must log a message."""

import logging
import re
from collections.abc import Callable
from types import TracebackType
from typing import Any, ClassVar, Self

from asynctest_kit.patches.replacing import replace

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_MAX_LISTED = 20


def message_of(record: logging.LogRecord) -> str:
    """Return the text of a record, even if its arguments don't fit its format."""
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
        message = message_of(record)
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
