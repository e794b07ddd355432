"""Turn what `get_new_ioloop()` returns into a loop, and tell whether the test may close it."""

import asyncio
import weakref
from collections.abc import Callable

from asynctest_kit.cases.io_loop import IOLoop
from asynctest_kit.loop.asyncio_loop import AsyncioLoop
from asynctest_kit.loop.backend import Loop
from asynctest_kit.loop.census import made_by

_makes_new_loops: "weakref.WeakSet[type]" = weakref.WeakSet()


def choose(case_class: type, get_new_ioloop: Callable[[], object]) -> tuple[object, bool]:
    """Return what an overridden `get_new_ioloop` gives, and whether that is the test's own.

    A loop that was there before the call is shared. So is a new one that a second call returns
    again: a singleton, made on first use. That second call is made once for each class.
    """
    given, is_new = made_by(get_new_ioloop, _core)
    if not is_new:
        return given, False
    # A thread holds one trio loop at a time, so that one is never shared.
    on_trio = isinstance(given, IOLoop) and given._loop.name == "trio"
    if not on_trio and case_class not in _makes_new_loops:
        second = get_new_ioloop()
        if _core(second) is _core(given):
            return given, False
        _makes_new_loops.add(case_class)
        (given._loop if isinstance(given, IOLoop) else given).close()  # type: ignore[attr-defined]
        given = second  # the override may have stored it
    return given, True


def _core(given: object) -> object:
    if isinstance(given, IOLoop):
        return given._loop
    native = getattr(given, "asyncio_loop", given)
    if not isinstance(native, asyncio.AbstractEventLoop):
        raise TypeError(
            f"get_new_ioloop() returned {given!r}. Return an asyncio loop, a Tornado IOLoop or "
            "super().get_new_ioloop()."
        )
    return native


def as_loop(given: object, backend: str) -> Loop:
    """Return the `Loop` for what `get_new_ioloop` gave."""
    core = _core(given)
    loop = core if isinstance(core, Loop) else AsyncioLoop(core, backend)  # type: ignore[arg-type]
    if loop.closed:
        raise RuntimeError("get_new_ioloop() returned a closed loop. Return a new or an open one.")
    return loop


def check_fits(loop: Loop, backend: str, virtual_time: bool) -> None:
    """Refuse a loop of the user's own where the options need one of the kit's."""
    if backend == "trio" and isinstance(loop, AsyncioLoop):
        raise ValueError(
            "get_new_ioloop() returned an asyncio loop, but this test runs on trio. "
            "Return super().get_new_ioloop() when self.backend is 'trio'."
        )
    if virtual_time and loop.clock is None:
        raise ValueError(
            "virtual_time=True needs the kit's own loop. "
            "Remove loop_factory and get_new_ioloop() from this class, or turn it off."
        )
