"""Whose code a frame runs, and tracebacks without the kit's frames."""

import enum
import functools
import os
import sys
import traceback
from types import FrameType, TracebackType

FULL_TRACEBACKS_VARIABLE = "ASYNC_TEST_FULL_TRACEBACKS"

_KIT = os.path.dirname(os.path.dirname(__file__)) + os.sep
_STDLIB = os.path.dirname(os.__file__) + os.sep
_LOOP_PACKAGES = {"asyncio", "trio", "anyio", "uvloop", "outcome"}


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
    return frame is None or origin(frame.f_code.co_filename) in (Origin.LOOP, Origin.KIT)


def user_location() -> str:
    """Return "file:line" for the innermost frame of the user's that is running, or ""."""
    for frame, line in traceback.walk_stack(sys._getframe()):
        if origin(frame.f_code.co_filename) is Origin.USER:
            return f"{frame.f_code.co_filename}:{line}"
    return ""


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
        head = TracebackType(head, entry.tb_frame, entry.tb_lasti, entry.tb_lineno)
    return head


def format_error(error: BaseException) -> str:
    """Return the traceback of `error` as the user should see it."""
    hide_kit_frames(error)
    return "".join(traceback.format_exception(error)).rstrip()


def add_note(error: BaseException, note: str) -> None:
    """Add a note to `error` once, even if its class is frozen."""
    notes = vars(error).setdefault("__notes__", [])
    if note not in notes:
        notes.append(note)
