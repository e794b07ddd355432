"""Loops that a test class makes by itself, in `get_new_ioloop()` or `loop_factory`."""

import asyncio
import weakref
from collections.abc import Callable

from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.backends.portable import backend_named
from asynctest_kit.core.interfaces import Loop
from asynctest_kit.introspection.new_objects import made_by
from asynctest_kit.settings import Options
from asynctest_kit.supervision.io_loop import IOLoop
from asynctest_kit.supervision.opening import OpenLoop

_makes_new_loops: "weakref.WeakSet[type]" = weakref.WeakSet()


def choose(case_class: type, get_new_ioloop: Callable[[], object]) -> tuple[object, bool]:
    """Return what an overridden `get_new_ioloop` gives, and whether that is the test's own.

    A loop that was there before the call is shared. So is a new one that a second call returns
    again: a singleton, made on first use. That second call is made once for each class.
    """
    given, is_new = made_by(get_new_ioloop, _core)
    if not is_new:
        return given, False
    # Only an asyncio loop can be the user's own singleton.
    is_the_kits = isinstance(given, IOLoop) and given._loop.asyncio_loop is None
    if not is_the_kits and case_class not in _makes_new_loops:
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


def checked(opened: OpenLoop, backend: str, options: Options) -> OpenLoop:
    """Return `opened`, unless it is a loop of the user's own where the options need the kit's."""
    if opened.loop.asyncio_loop is not None and not backend_named(backend).runs_asyncio_code:
        problem = (
            f"get_new_ioloop() returned an asyncio loop, but this test runs on {backend}. "
            f"Return super().get_new_ioloop() when self.backend is {backend!r}."
        )
    elif options.virtual_time and opened.loop.clock is None:
        problem = (
            "virtual_time=True needs the kit's own loop, and so does explore. "
            "Remove loop_factory and get_new_ioloop() from this class, or turn it off."
        )
    else:
        return opened
    opened.let_go()
    raise ValueError(problem)
