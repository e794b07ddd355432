"""What the plugin shows: tracebacks without the kit in them, and the progress of exploring.

It is a plugin of its own, which is registered if a suite uses the kit in any way.
"""

import contextlib
import inspect
import os
import sys
import traceback
from collections import Counter
from types import TracebackType
from typing import Any

import pytest

from asynctest_kit import tally
from asynctest_kit.introspection.code_origin import (
    FULL_TRACEBACKS_VARIABLE,
    hide_kit_frames,
)

_CALLERS = ("_pytest", "contextlib", "unittest")
_CALLS_A_LINE = 5
_RAISE = compile("1 / 0", "", "exec")


def pytest_runtest_makereport(item: pytest.Item, call: pytest.CallInfo[None]) -> None:
    """Tidy the kit's own errors, in whichever test or test case they were raised."""
    if call.excinfo is not None and call.excinfo.type.__module__.startswith("asynctest_kit."):
        show_users_frames(item, call)


def show_users_frames(item: pytest.Item, call: pytest.CallInfo[None]) -> None:
    """Take the kit out of the traceback. If that leaves nothing, point at the test itself."""
    is_full = os.environ.get(FULL_TRACEBACKS_VARIABLE) or item.config.getoption("fulltrace", False)
    if call.excinfo is not None and not is_full:
        _tidy(error := call.excinfo.value, item)
        if error.__traceback__ is not None:
            call.excinfo = pytest.ExceptionInfo.from_exception(error)


def _tidy(error: BaseException, item: pytest.Item) -> None:
    hide_kit_frames(error)
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for frame in reversed(frames):
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package == "pluggy":
            break
        if package not in _CALLERS:
            return
    if (entry := _entry_for(item)) is not None:
        BaseException.with_traceback(error, entry)


def _entry_for(item: Any) -> TracebackType | None:
    """Return a traceback that stands at the `def` of the test, with its fixtures as variables."""
    try:
        function = inspect.unwrap(item.obj)
        lines, first = inspect.getsourcelines(real := function.__code__)
    except (AttributeError, OSError):
        return None
    starts = (n for n, line in enumerate(lines) if line.lstrip().startswith(("def ", "async def ")))
    code = _RAISE.replace(co_filename=real.co_filename, co_name=real.co_name, co_firstlineno=first)
    try:
        exec(code, function.__globals__, dict(item.funcargs or {}))
    except ZeroDivisionError as made:
        [*_, (frame, _)] = traceback.walk_tb(made.__traceback__)
    return TracebackType(None, frame, -1, first + next(starts, 0))


def pytest_configure(config: pytest.Config) -> None:
    """Say how far a long exploration is, in a line every few seconds."""
    calls: Counter[str] = Counter()

    def show(test: str, done: int, total: int) -> None:
        calls[test] += 1
        if calls[test] % _CALLS_A_LINE == 1:
            capture: Any = config.pluginmanager.get_plugin("capturemanager")
            with capture.global_and_fixture_disabled() if capture else contextlib.nullcontext():
                # Of one of xdist's workers, only this stream reaches the terminal.
                print(f"\n{test}: schedule {done:,} of {total:,}", file=sys.stderr, flush=True)

    tally.progress_listeners.append(show)
    config.add_cleanup(lambda: tally.progress_listeners.remove(show))
