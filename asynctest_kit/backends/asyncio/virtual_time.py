"""An asyncio event loop that runs on a virtual clock."""

import asyncio
import itertools
import math
import selectors
from collections.abc import Callable
from typing import Any

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.backends.asyncio.loop_view import AsyncioView
from asynctest_kit.clocks.virtual import VirtualClock


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    """A loop that asks its clock to jump, where a stock loop would sleep until its next timer."""

    def __init__(self, clock: VirtualClock) -> None:
        self._virtual_clock = clock
        self._timer_order = itertools.count()
        super().__init__(_JumpingSelector(self, clock))
        clock.wake_loop = self._wake
        clock._look_into(AsyncioView(self))

    def time(self) -> float:
        return self._virtual_clock.time()

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, **options: Any
    ) -> asyncio.TimerHandle:
        moment = _Moment(when)
        moment.order = next(self._timer_order)
        return super().call_at(moment, callback, *args, **options)

    def _wake(self) -> None:
        if not self.is_closed():
            self.call_soon_threadsafe(lambda: None)


class _Moment(float):
    """The time of a timer, which sorts equal times in the order that they were set.

    Equal times are common when time stands still, and asyncio's heap would shuffle them.
    """

    order: int

    def __lt__(self, other: float) -> bool:
        if isinstance(other, _Moment) and self == other:
            return self.order < other.order
        return super().__lt__(other)


class _JumpingSelector(selectors.DefaultSelector):
    def __init__(self, loop: VirtualTimeLoop, clock: VirtualClock) -> None:
        super().__init__()
        self._loop = loop
        self._clock = clock

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        events = super().select(0)
        due = private_apis.next_timer(self._loop)
        while not events and timeout != 0:
            wait = self._clock.idle(due)
            if due <= self._clock.time():
                break
            events = super().select(None if wait == math.inf else wait)
        self._clock.stir()
        private_apis.fit_clock_resolution(self._loop)
        return events
