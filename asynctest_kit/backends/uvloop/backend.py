"""uvloop as a `Backend`."""

import uvloop

from asynctest_kit.backends.asyncio.backend import AsyncioBackend
from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.core.interfaces import Loop


class UvloopBackend(AsyncioBackend):
    """An asyncio loop that is written in C."""

    name = "uvloop"
    cannot_explore = "uvloop's clock and timers are in C. Use the asyncio or trio backend"

    def new_loop(self, virtual_time: bool) -> Loop:
        if virtual_time:
            raise ValueError(
                "virtual_time=True can't work on uvloop, whose clock and timers are in C. "
                "Use the asyncio or trio backend for this class."
            )
        return AsyncioLoop(uvloop.new_event_loop(), self.name)


BACKEND = UvloopBackend()
