"""Capture the stacks of tasks and threads, and print them briefly."""

import gc
import inspect
import linecache
import traceback
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType, TracebackType
from typing import Any, NamedTuple

from asynctest_kit.introspection.code_origin import Origin, frames_in_test, line_of, origin
from asynctest_kit.introspection.thread_frames import current_frames

MAX_FRAMES = 12
MAX_STACKS = 20
MAX_NAMES = 3
_LIBRARY_TAIL = 3
_STARTERS = ("_bootstrap", "_bootstrap_inner")
_OPAQUE_AWAITABLES = {
    "coroutine_wrapper",
    "async_generator_asend",
    "async_generator_athrow",
    "anext_awaitable",
}

#: Code that steps a generator by hand, which it keeps in a local variable called `generator`.
generator_drivers: set[CodeType] = set()


class Place(NamedTuple):
    """One frame of a stack."""

    filename: str
    line: int
    function: str


Stack = tuple[Place, ...]


def _place(frame: FrameType) -> Place:
    return Place(frame.f_code.co_filename, line_of(frame), frame.f_code.co_qualname)


def frame_stack(frame: FrameType | None, stop_at: FrameType | None = None) -> Stack:
    """Return the calls that lead to `frame` from below `stop_at`, outermost first."""
    places = []
    for each in frames_in_test(frame):
        if each is stop_at:
            break
        if each.f_globals.get("__name__") != "threading" or each.f_code.co_name not in _STARTERS:
            places.append(_place(each))
    return tuple(reversed(places))


def traceback_stack(head: TracebackType | None) -> Stack:
    """Return the calls that an exception has passed through."""
    return tuple(
        _place(frame)._replace(line=line or line_of(frame))
        for frame, line in traceback.walk_tb(head)
    )


def thread_stack(thread_id: int, stop_at: FrameType | None = None) -> Stack:
    """Return what a thread is running now."""
    return frame_stack(current_frames().get(thread_id), stop_at)


def await_chain(awaitable: Any) -> Stack:
    """Return where a suspended coroutine waits, following what it awaits."""
    return tuple(map(_place, _suspended_frames(awaitable)))


def _suspended_frames(awaitable: Any) -> Iterator[FrameType]:
    while awaitable is not None:
        if type(awaitable).__name__ in _OPAQUE_AWAITABLES:
            awaitable = next(iter(gc.get_referents(awaitable)), None)
            continue
        if inspect.isgenerator(awaitable):
            frame, awaitable = awaitable.gi_frame, awaitable.gi_yieldfrom
        elif inspect.isasyncgen(awaitable):
            frame, awaitable = awaitable.ag_frame, awaitable.ag_await
        else:
            frame = getattr(awaitable, "cr_frame", None)
            awaitable = getattr(awaitable, "cr_await", None)
        if isinstance(frame, FrameType):
            yield frame
            if frame.f_code in generator_drivers:
                yield from _suspended_frames(frame.f_locals["generator"])


def has_user_frame(stack: Stack) -> bool:
    """Tell whether any of `stack` is the user's own code."""
    return any(origin(place.filename) is Origin.USER for place in stack)


def format_stack(stack: Stack) -> str:
    """Print the user's frames, the library code they are in, and the call that waits."""
    origins = [origin(place.filename) for place in stack]
    last_user = max((i for i, each in enumerate(origins) if each is Origin.USER), default=-1)
    shown = [place for place in stack if origin(place.filename) is Origin.USER]
    below = stack[last_user + 1 :]
    shown += [place for place in below if origin(place.filename) is Origin.LIBRARY][-_LIBRARY_TAIL:]
    lines = list(map(_format_place, shown))
    if len(lines) > MAX_FRAMES:
        kept = MAX_FRAMES // 2
        lines[kept:-kept] = [f"  ... {len(lines) - 2 * kept} more frames"]
    unshown = stack[len(stack) - stack[::-1].index(shown[-1]) :] if shown else stack
    waits = [place for place in unshown if origin(place.filename) is Origin.LOOP]
    if waits:
        lines.append(f"  waiting in {waits[0].function}()")
    return "\n".join(lines)


def _format_place(place: Place) -> str:
    heading = f'  File "{place.filename}", line {place.line}, in {place.function}'
    source = linecache.getline(place.filename, place.line).strip()
    return f"{heading}\n    {source}" if source else heading


def format_folded(noun: str, named_stacks: Iterable[tuple[str, Stack]]) -> list[str]:
    """Print each different stack once, under the names of all that share it."""
    groups: dict[Stack, list[str]] = {}
    for name, stack in named_stacks:
        groups.setdefault(stack, []).append(name)
    ordered = sorted(groups.items(), key=lambda group: (not has_user_frame(group[0]), group[0]))
    paragraphs = []
    for stack, names in ordered[:MAX_STACKS]:
        listed = ", ".join(map(repr, sorted(names)[:MAX_NAMES]))
        more = ", ..." if len(names) > MAX_NAMES else ""
        title = noun.capitalize() if len(names) == 1 else f"{len(names)} {noun}s"
        body = format_stack(stack)
        paragraphs.append(f"{title} {listed}{more}" + (f":\n{body}" if body else ""))
    if left_out := sum(len(names) for _, names in ordered[MAX_STACKS:]):
        paragraphs.append(f"... and {left_out} more {noun}s")
    return paragraphs
