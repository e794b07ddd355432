"""The calls that other threads make into a loop, held back until the schedule lets them through.

A thread finishes whenever it likes, which no token could repeat. So its result waits until the
loop is idle and the threads are at rest. It then arrives at once, or as much later as the schedule
chooses. The calls of one thread keep their order, unless it is just one worker of a pool.
"""

import functools
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from asynctest_kit.introspection.stacks import Stack
from asynctest_kit.schedules.schedule import Kind, LateEnd, Schedule
from asynctest_kit.schedules.variations import at, in_ms, shown_places

_JOB_SECONDS = (0.001, 0.002, 0.004, 0.007, 0.012, 0.02, 0.035, 0.06)


class Waiter(NamedTuple):
    """The task that waits for a thread's result."""

    #: Tells results apart in the same way in every run.
    order: tuple[int, ...]
    place: Stack
    #: Whether the result could have come before those that its thread sent earlier.
    is_from_pool: bool


class _Call(NamedTuple):
    """One call that is held back."""

    thread: threading.Thread
    deliver: Callable[[], object]
    find_waiter: Callable[[threading.Thread], Waiter | None]


class ThreadResults:
    """The held calls of one loop. `call_at` runs a function on that loop at a virtual time."""

    call_at: Callable[[float, Callable[[], object]], object]
    wake_loop: Callable[[], object]

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._home = threading.get_ident()
        self._arrived: deque[_Call] = deque()
        self._held: list[tuple[_Call, Waiter | None]] = []
        #: For each thread or job, the calls that have been given a time, and the last such time.
        self._timed: dict[object, deque[_Call]] = {}
        self._last_time: dict[object, float] = {}
        self._lock = threading.RLock()
        schedule.at_end.append(self._release_everything)

    def hold(
        self,
        deliver: Callable[[], object],
        find_waiter: Callable[[threading.Thread], Waiter | None],
    ) -> bool:
        """Hold a call of the running thread back. False means that it must be made now."""
        me = threading.get_ident()
        # The watchdog, whose deadlines must never wait, is unknown to `threading`.
        threads = (each for each in threading.enumerate() if each.ident == me)
        if me == self._home or (thread := next(threads, None)) is None:
            return False
        with self._lock:
            if self._schedule.has_ended:
                return False
            self._arrived.append(_Call(thread, deliver, find_waiter))
        self.wake_loop()
        return True

    def __bool__(self) -> bool:
        return bool(self._arrived or self._held)

    @property
    def has_news(self) -> bool:
        """Whether a call has come since `release_messages`."""
        return bool(self._arrived)

    def release_messages(self, now: float) -> bool:
        """Let through the calls that are no task's result. A thread may be waiting for those."""
        while self._arrived:
            call = self._arrived.popleft()
            self._held.append((call, call.find_waiter(call.thread)))
        behind, kept, messages = set(), [], []
        for call, waiter in self._held:
            if waiter is None and call.thread not in behind:
                messages.append(call)
            else:
                kept.append((call, waiter))
                if waiter is not None and not waiter.is_from_pool:
                    behind.add(call.thread)
        self._held = kept
        for call in messages:
            self._send(call, call.thread, now, now)
        return bool(messages)

    def release_results(self, now: float) -> None:
        """Let all that is held through, each when the schedule says."""
        held, self._held = self._held, []
        first: dict[object, tuple[int, ...]] = {}
        for call, waiter in held:
            first.setdefault(_line(call, waiter), waiter.order if waiter else ())
        for call, waiter in sorted(held, key=lambda each: first[_line(*each)]):
            self._send(call, _line(call, waiter), now + self._duration(waiter), now)

    def _duration(self, waiter: Waiter | None) -> float:
        if waiter is None:
            return 0.0
        site = "".join(each.function.rpartition(".")[2] for each in shown_places(waiter.place)[-1:])
        if answer := self._schedule.propose(Kind.JOB, site, len(_JOB_SECONDS)):
            seconds = _JOB_SECONDS[answer - 1]
            words = f"the work on a thread{at(waiter.place)} took {in_ms(seconds)}"
            if self._schedule.take(words, seconds):
                return seconds
        return 0.0

    def _send(self, call: _Call, line: object, when: float, now: float) -> None:
        if when <= now and not self._timed.get(line):
            call.deliver()
            return
        when = self._last_time[line] = max(when, self._last_time.get(line, when))
        waiting = self._timed.setdefault(line, deque())
        waiting.append(call)
        deliver = functools.partial(_deliver_first, waiting)
        self.call_at(when, deliver)
        self._schedule.late_ends.append(LateEnd(now, when, deliver))

    def _release_everything(self) -> None:
        with self._lock:
            timed = [call for waiting in self._timed.values() for call in waiting]
            calls = [*timed, *(call for call, _ in self._held), *self._arrived]
            for each in (*self._timed.values(), self._arrived):
                each.clear()
            self._held = []
            for call in calls:
                call.deliver()


def _line(call: _Call, waiter: Waiter | None) -> object:
    """Return what stands for the calls that must stay in order with this one."""
    return call.deliver if waiter is not None and waiter.is_from_pool else call.thread


def _deliver_first(waiting: deque[_Call]) -> None:
    if waiting:
        waiting.popleft().deliver()
