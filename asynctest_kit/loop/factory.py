"""Make the loop for a backend."""

from asynctest_kit.extras import require
from asynctest_kit.loop.asyncio_loop import AsyncioLoop
from asynctest_kit.loop.backend import Loop
from asynctest_kit.loop.lean_loop import new_asyncio_loop
from asynctest_kit.settings import parse_backends


def new_loop(backend: str, virtual_time: bool = False) -> Loop:
    """Return a new loop on `backend`."""
    if backend == "asyncio" and not virtual_time:
        return AsyncioLoop(new_asyncio_loop())
    parse_backends(backend, "backend")
    if backend == "uvloop":
        if virtual_time:
            raise ValueError(
                "virtual_time=True can't work on uvloop, whose clock and timers are in C. "
                "Use the asyncio or trio backend for this class."
            )
        return AsyncioLoop(require("uvloop", "The uvloop backend").new_event_loop(), "uvloop")

    from asynctest_kit.loop.clock import VirtualClock

    if backend == "trio":
        require("trio", "The trio backend")
        from asynctest_kit.loop.trio_loop import TrioLoop

        return TrioLoop(VirtualClock() if virtual_time else None)

    from asynctest_kit.loop.virtual_loop import VirtualTimeLoop

    clock = VirtualClock()
    loop = AsyncioLoop(VirtualTimeLoop(clock))
    loop.clock = clock
    return loop
