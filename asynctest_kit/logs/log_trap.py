"""Hold a test's log output back until it fails."""

import copy
import functools
import logging
import sys
import unittest
from collections.abc import Callable
from typing import Any

from asynctest_kit.logs.expect_log import message_of
from asynctest_kit.patches.replacing import replace

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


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
    """A hook that holds log records back from the handlers until `release` or `close`."""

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
            frozen.msg, frozen.args = message_of(record), None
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
    """A proxy for `result` that calls `release` just before it passes on a failure."""

    def __init__(self, result: object, release: Callable[[], None]) -> None:
        vars(self).update(_kit_real_result=result, _release=release)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self._kit_real_result, name, value)

    def __getattr__(self, name: str) -> Any:
        attribute = getattr(self._kit_real_result, name)
        if name in ("addError", "addFailure", "addUnexpectedSuccess", "addSubTest"):
            return functools.partial(self._report, name, attribute)
        return attribute

    def _report(self, name: str, report: Callable[..., object], *args: Any, **kwargs: Any) -> Any:
        if name != "addSubTest" or args[-1] is not None:
            self._release()
        return report(*args, **kwargs)
