"""Whose code a frame runs, and tracebacks without the kit's frames."""

import enum
import functools
import os
import sys
import traceback
from collections.abc import Callable, Iterator
from types import CodeType, FrameType, TracebackType
from typing import Any

FULL_TRACEBACKS_VARIABLE = "ASYNC_TEST_FULL_TRACEBACKS"

_KIT = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STDLIB = os.path.dirname(os.__file__) + os.sep
_CLOCK_STAND_INS = os.path.join(_KIT, "clocks", "process_time.py")
_LOOP_PACKAGES = {"asyncio", "trio", "anyio", "uvloop", "outcome"}

#: Code that runs a test. What called it is the runner, even if that is a script of the user's.
test_entry_points: set[CodeType] = set()


class Origin(enum.Enum):
    """Who wrote a file."""

    USER = enum.auto()
    LIBRARY = enum.auto()
    LOOP = enum.auto()
    KIT = enum.auto()


@functools.lru_cache(maxsize=4096)
def origin(filename: str) -> Origin:
    """Classify a source file by where it is installed."""
    if filename.startswith(_KIT):
        return Origin.KIT
    _, installed, inside = filename.rpartition("-packages" + os.sep)
    if not installed and filename.startswith(_STDLIB):
        inside = filename[len(_STDLIB) :]
    elif not installed and not filename.startswith(("<frozen ", "uvloop/")):
        return Origin.USER
    package = inside.replace(os.sep, "/").partition("/")[0]
    return Origin.LOOP if package in _LOOP_PACKAGES else Origin.LIBRARY


def is_machinery(frame: FrameType | None) -> bool:
    """Tell whether an exception raised in `frame` could break the loop instead of a test."""
    while frame is not None and _serves_its_caller(frame.f_code.co_filename):
        frame = frame.f_back
    return frame is None or origin(frame.f_code.co_filename) in (Origin.LOOP, Origin.KIT)


def _serves_its_caller(filename: str) -> bool:
    if filename.startswith(("<attrs generated", "<frozen ", _CLOCK_STAND_INS)):
        return True
    return is_standard_library(filename) and origin(filename) is Origin.LIBRARY


def is_standard_library(filename: str) -> bool:
    """Tell whether a source file comes with Python."""
    return filename.startswith(_STDLIB) and "-packages" + os.sep not in filename


def frames_in_test(frame: FrameType | None) -> Iterator[FrameType]:
    """Yield `frame` and its callers, as far as the start of the test."""
    while frame is not None and frame.f_code not in test_entry_points:
        yield frame
        frame = frame.f_back


def user_location() -> str:
    """Return "file:line" for the innermost frame of the user's that is running, or ""."""
    for frame in frames_in_test(sys._getframe(1)):
        if origin(frame.f_code.co_filename) is Origin.USER:
            return f"{frame.f_code.co_filename}:{line_of(frame)}"
    return ""


def line_of(frame: FrameType) -> int:
    """Return the line that `frame` is at."""
    return frame.f_lineno or _line_before(frame.f_code, frame.f_lasti)


def _line_before(code: CodeType, offset: int) -> int:
    """Return a line for an instruction that has none, as some jumps in Python 3.11 don't."""
    earlier = [line for start, _, line in code.co_lines() if line and start <= offset]
    return earlier[-1] if earlier else code.co_firstlineno


def hide_kit_frames(error: BaseException) -> None:
    """Remove the kit's frames from `error` and from the errors chained to it."""
    if os.environ.get(FULL_TRACEBACKS_VARIABLE):
        return
    pending, seen = [error], set()
    while pending:
        current = pending.pop()
        if id(current) in seen:
            continue
        seen.add(id(current))
        # with_traceback() also works on frozen exception classes.
        BaseException.with_traceback(current, _without_kit(current.__traceback__))
        pending += [each for each in (current.__cause__, current.__context__) if each is not None]
        if isinstance(current, BaseExceptionGroup):
            pending += current.exceptions


def _without_kit(head: TracebackType | None) -> TracebackType | None:
    entries = []
    while head is not None:
        if origin(head.tb_frame.f_code.co_filename) is not Origin.KIT:
            entries.append(head)
        head = head.tb_next
    for entry in reversed(entries):
        line = entry.tb_lineno or _line_before(entry.tb_frame.f_code, entry.tb_lasti)
        head = TracebackType(head, entry.tb_frame, entry.tb_lasti, line)
    return head


def format_error(error: BaseException) -> str:
    """Return the traceback of `error` as the user should see it."""
    hide_kit_frames(error)
    return "".join(traceback.format_exception(error)).rstrip()


def text_or_excuse(make: Callable[..., str], *args: Any) -> str:
    """Return `make(*args)`, a part of a report. Its own fault must not hide the user's error."""
    try:
        return make(*args)
    except Exception as error:
        return f"(can't be shown: {traceback.format_exception_only(error)[0].strip()})"


def add_note(error: BaseException, note: str) -> None:
    """Add a note to `error` once, even if its class is frozen."""
    notes = vars(error).setdefault("__notes__", [])
    if not isinstance(notes, list):
        notes = vars(error)["__notes__"] = [*notes] if isinstance(notes, tuple) else [notes]
    if note not in notes:
        notes.append(note)
