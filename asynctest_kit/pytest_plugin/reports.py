"""What the plugin shows: tracebacks without the kit in them, and the progress of exploring."""

import contextlib
import inspect
import os
import sys
import traceback
from collections import Counter
from collections.abc import Callable
from types import TracebackType
from typing import Any

import pytest

from asynctest_kit.introspection.code_origin import (
    FULL_TRACEBACKS_VARIABLE,
    hide_kit_frames,
)

_CALLERS = ("_pytest", "contextlib")
_CALLS_A_LINE = 5
_RAISE = compile("1 / 0", "", "exec")


def show_users_frames(error: BaseException, item: Any, is_supervised: bool) -> None:
    """Take the kit out of the traceback. If that leaves nothing, point at the test itself.

    In a test that is not supervised, only the kit's own errors are changed.
    """
    if not is_supervised and not type(error).__module__.startswith("asynctest_kit."):
        return
    if os.environ.get(FULL_TRACEBACKS_VARIABLE) or item.config.getoption("fulltrace", False):
        return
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


def show_progress(config: pytest.Config) -> Callable[[str, int, int], None]:
    """Return a listener that says how far a long exploration is, in a line every few seconds."""
    calls: Counter[str] = Counter()

    def show(test: str, done: int, total: int) -> None:
        calls[test] += 1
        if calls[test] % _CALLS_A_LINE == 1:
            capture: Any = config.pluginmanager.get_plugin("capturemanager")
            with capture.global_and_fixture_disabled() if capture else contextlib.nullcontext():
                # Of one of xdist's workers, only this stream reaches the terminal.
                print(f"\n{test}: schedule {done:,} of {total:,}", file=sys.stderr, flush=True)

    return show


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
