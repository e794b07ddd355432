"""An asyncio event loop that runs on a virtual clock."""

import asyncio
import itertools
import math
import selectors
import sys
import traceback
from collections.abc import Callable
from typing import Any

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.backends.asyncio.lean_loop import LeanLoop, LeanSelector
from asynctest_kit.backends.asyncio.loop_view import AsyncioView
from asynctest_kit.clocks.virtual import VirtualClock

Events = list[tuple[selectors.SelectorKey, int]]


class VirtualTimeLoop(LeanLoop):
    """A loop that asks its clock to jump, where a stock loop would sleep until its next timer."""

    def __init__(self, clock: VirtualClock) -> None:
        self._virtual_clock = clock
        self._timer_order = itertools.count()
        super().__init__(_JumpingSelector)
        clock.wake_loop = self._wake
        clock._look_into(AsyncioView(self))

    def time(self) -> float:
        return self._virtual_clock.time()

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, **options: Any
    ) -> asyncio.TimerHandle:
        moment = _Moment(when)
        clock = self._virtual_clock
        if when == clock.time() and clock._may_be_spinning() and not _asks_for_no_time():
            clock._nudge()
        moment.order = next(self._timer_order)
        return super().call_at(moment, callback, *args, **options)

    def _before_round(self, events: Events) -> Events:
        """Return the events for the round that is about to run. A subclass may change the round."""
        return events

    def _on_watch(self, descriptor: int) -> None:
        """Hear that the loop begins to watch a descriptor."""

    def _move_timers(self, timers: list[asyncio.TimerHandle], when: float) -> None:
        """Have these timers fire at `when`, in this order."""
        moments = [_Moment(when) for _ in timers]
        for timer, moment in zip(timers, moments, strict=True):
            vars(moment).update(vars(timer.when()), order=next(self._timer_order))
        private_apis.move_timers(self, zip(timers, moments, strict=True))

    def _wake(self) -> None:
        if not self.is_closed():
            self.call_soon_threadsafe(lambda: None)


def _asks_for_no_time() -> bool:
    """Tell whether the timer that is being set comes from a `call_later(0)`."""
    frames = (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))
    return any(f.f_code.co_name == "call_later" and f.f_locals.get("delay") == 0 for f in frames)


class _Moment(float):
    """The time of a timer, which sorts equal times in the order that they were set.

    Equal times are common when time stands still, and asyncio's heap would shuffle them.
    """

    order: int

    def __lt__(self, other: float) -> bool:
        if isinstance(other, _Moment) and self == other:
            return self.order < other.order
        return super().__lt__(other)


class _JumpingSelector(LeanSelector):
    """A selector that lets the clock jump in place of a wait."""

    def register(self, fileobj: Any, events: int, data: Any = None) -> selectors.SelectorKey:
        key = super().register(fileobj, events, data)
        self._loop()._on_watch(key.fd)
        return key

    def select(self, timeout: float | None = None) -> Events:
        loop: VirtualTimeLoop = self._loop()
        clock, events = loop._virtual_clock, super().select(0)
        due = private_apis.next_timer(loop)
        # Until the wake-up pair is open, a thread's call shows only among the ready callbacks.
        while not events and timeout != 0 and not private_apis.has_ready_callbacks(loop):
            wait = clock.idle(due)
            if due <= clock.time():
                break
            events = super().select(None if wait == math.inf else wait)
        clock.stir()
        events = loop._before_round(events)
        private_apis.fit_clock_resolution(loop)
        return events
