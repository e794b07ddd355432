"""What a schedule may vary, in the same way on every backend, and how each is put into words.

Only what real life varies is varied. The order of ready callbacks never is, as asyncio promises
it, and no timeout is ever made longer.
"""

import heapq
import itertools
import linecache
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import FrameType
from typing import Any, TypeVar

from asynctest_kit.introspection.code_origin import Origin, is_standard_library, line_of, origin
from asynctest_kit.introspection.stacks import Place, Stack
from asynctest_kit.schedules.schedule import Kind, Schedule

T = TypeVar("T")

#: A sleep of at most this many seconds stands for I/O, and may take up to nine times as long.
SHORT_SLEEP = 0.1
_STRETCHES = 16
#: A stall passes up to this many deadlines, within this many seconds.
_STALL_DEADLINES, STALL_WINDOW = 3, 0.1
#: Deadlines that are closer than this are the same.
SAME_TIME = 1e-9
#: A positive sleep always moves the clock, by enough for `time.time()` to show it.
SHORTEST_SLEEP = 1e-6
_MAX_NAMED = 4

# Below these frames is the code that runs the loop, which has nothing to do with a step.
_LOOP_BODIES = ("_run_once", "unrolled_run")


def place_of_caller(frame: FrameType | None) -> tuple[str, Stack]:
    """Return the site of a question that arises in `frame`, and the calls to show for it."""
    site, calls = "", []
    while frame is not None and (code := frame.f_code).co_name not in _LOOP_BODIES:
        whose = origin(code.co_filename)
        # The standard library's functions differ between versions of Python.
        is_first = (
            whose is Origin.LIBRARY and not site and not is_standard_library(code.co_filename)
        )
        if whose is Origin.USER or is_first:
            site = site or code.co_name
            calls.append(Place(code.co_filename, line_of(frame), code.co_name))
            if len(calls) == 3:
                break
        frame = frame.f_back
    return site, tuple(reversed(calls))


def shown_places(stack: Stack) -> Stack:
    """Return the user's innermost line, or else a library's; and its caller, if it is a wrapper."""
    for whose in Origin.USER, Origin.LIBRARY:
        if own := [place for place in stack if origin(place.filename) is whose]:
            return tuple(own[-2:] if _is_one_line_function(own[-1]) else own[-1:])
    return ()


def _is_one_line_function(place: Place) -> bool:
    before, _, after = (
        linecache.getline(place.filename, place.line + n).strip() for n in (-1, 0, 1)
    )
    return before.startswith(("def ", "async def ")) and not after


def at(stack: Stack) -> str:
    """Return " at file.py:12" for the line that matters in `stack`, or "" if there is none."""
    lines = [f"{os.path.basename(each.filename)}:{each.line}" for each in shown_places(stack)]
    if len(lines) == 2:
        return f" at {lines[1]} (from {lines[0]})"
    return f" at {lines[0]}" if lines else ""


def in_ms(seconds: float) -> str:
    """Return a short time in words."""
    return f"{round(float(seconds) * 1000, 3):.15g} ms"


def _listed(names: Sequence[str]) -> str:
    names = [name if n == 1 else f"{name} ({n} times)" for name, n in Counter(names).items()]
    if len(names) > _MAX_NAMED:  # the last is why a stall went on for so long
        names = [*names[: _MAX_NAMED - 2], f"{len(names) - _MAX_NAMED + 1} more", names[-1]]
    return " and ".join(filter(None, (", ".join(names[:-1]), *names[-1:])))


def stretched(schedule: Schedule, seconds: float, site: str, place: Stack) -> float:
    """Return how long a sleep of `seconds` takes."""
    is_varied = schedule.stretches_sleeps and 0 < seconds <= SHORT_SLEEP + SAME_TIME
    if is_varied and (answer := schedule.propose(Kind.SLEEP, site, _STRETCHES)):
        longer = seconds * (1 + answer / 2)
        words = f"the sleep{at(place)} took {in_ms(longer)} in place of {in_ms(seconds)}"
        if schedule.take(words, longer - seconds):
            return longer
    return seconds


def stalled(
    schedule: Schedule,
    now: float,
    coming: Iterator[tuple[float, T]],
    site_of: Callable[[T], str],
    name_of: Callable[[T], str],
    names_in_this_round: Callable[[], list[str]],
) -> float:
    """Return the time once the loop has been busy for a while, or `now` if it has not.

    `coming` yields the deadlines after `now` in order, each with the backend's own object.
    """
    near = itertools.takewhile(lambda each: each[0] <= now + STALL_WINDOW + SAME_TIME, coming)
    if (first := next(near, None)) is None:
        return now
    if not (count := schedule.propose(Kind.STALL, site_of(first[1]), _STALL_DEADLINES)):
        return now
    until, passed = now, []
    for when, deadline in itertools.chain([first], near):
        count -= when > until + SAME_TIME
        if count < 0:
            break
        until = max(until, when)
        passed.append(deadline)
    names = _listed([*names_in_this_round(), *map(name_of, passed)])
    words = f"the loop was busy for {in_ms(until - now)}, so {names} came in one round"
    return until if schedule.take(words, until - now) else now


def reordered(
    schedule: Schedule,
    kind: Kind,
    site: str,
    items: list[T],
    name_of: Callable[[T], str],
    reason: str,
) -> list[T]:
    """Return `items` in the order in which they happen. Any one may come first, or all reverse."""
    if len(items) < 2 or not (answer := schedule.propose(kind, site, len(items))):
        return items
    if answer < len(items):
        changed = [items[answer], *items[:answer], *items[answer + 1 :]]
    else:
        changed = items[::-1]
    later = _listed(
        [name_of(each) for each in (items[:answer] if answer < len(items) else changed[1:])]
    )
    schedule.take(f"{name_of(changed[0])} came before {later}, {reason}")
    return changed


def in_order(heap: Sequence[Any]) -> Iterable[Any]:
    """Yield the items of a heap from the smallest, at a cost that follows how many are taken."""
    edge = [_Node(heap[0], 0)] if heap else []
    while edge:
        node = heapq.heappop(edge)
        yield node.item
        for child in range(2 * node.index + 1, min(2 * node.index + 3, len(heap))):
            heapq.heappush(edge, _Node(heap[child], child))


class _Node:
    """An item of a heap with its index, which sorts as the item alone does."""

    __slots__ = ("index", "item")

    def __init__(self, item: Any, index: int) -> None:
        self.item, self.index = item, index

    def __lt__(self, other: "_Node") -> bool:
        return bool(self.item < other.item)
