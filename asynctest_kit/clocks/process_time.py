"""Make the clocks that libraries read, such as `time.monotonic`, follow a virtual clock.

The built-in functions themselves are changed, so it doesn't matter who holds one, or since when.
time-machine does that for the wall clock, and a `Diversion` for the others.

Invariants:
- The answer is real for the code in `_REAL_CALLERS`, and on threads that don't work for the test.
- The steady clocks go on from where the last test left them. The wall clock starts at the present.
- Code that blocks while it watches the time still sees it pass, though the loop's clock stands.
"""

import _thread
import functools
import gc
import math
import os
import sys
import time
from collections.abc import Callable
from types import BuiltinFunctionType, FrameType
from typing import Any

from asynctest_kit.clocks.private_apis import Diversion, thread_with_ident
from asynctest_kit.clocks.virtual import VirtualClock
from asynctest_kit.introspection.real_time import now, own_time_module, wall_time

#: Modules and packages that time a real wait, or a test, with these clocks.
_REAL_CALLERS = frozenset(
    {
        *("threading", "queue", "concurrent", "subprocess", "selectors", "multiprocessing"),
        *("socket", "socketserver", "ssl", "asyncio.base_events", "trio._core", "grpc"),
        *("unittest.case", "unittest.runner", "_pytest", "pytest_timeout", "xdist", "execnet"),
        *("testtools", "subunit", "hypothesis", "asynctest_kit.runner"),
        *("coverage", "debugpy", "pydevd", "_pydevd_bundle"),
    }
)
# A clock that has stood for this many real seconds and readings is being waited for.
_PATIENCE, _READINGS = 1.0, 20
# Further ahead than these four years, a float would be too coarse for the next test.
_MAX_LEAD = 2.0**27
# The steady clocks start at a whole number of these steps, which floats hold exactly.
_STEPS_PER_SECOND = 512
_NS = 10**9


class _Follower:
    """The time that one test sees."""

    #: The highest reading that the steady clocks have had.
    reached = 0.0

    def __init__(self, clock: VirtualClock) -> None:
        self.clock = clock
        self.thread_id = _thread.get_ident()
        self._began = self._stands_at = clock.time()
        # Seconds that have passed in blocking code, and not on the loop's clock.
        self._blocked = 0.0
        self._stands_since, self._readings = 0.0, 0
        self._last_by_thread: dict[int, tuple[float, float]] = {}
        real = max(now(), own_time_module.perf_counter())
        start = _Follower.reached if real < _Follower.reached < real + _MAX_LEAD else real
        steps = math.ceil(start * _STEPS_PER_SECOND)
        self._steady_start_ns = steps * (_NS // _STEPS_PER_SECOND)
        self._last_steady = 0.0, steps / _STEPS_PER_SECOND
        # This reading is the user's own, if they are travelling with time-machine.
        present = -(-own_time_module.time_ns() // 1000) * 1000
        self._wall_start_ns: int = max(present, clock._wall_reached_ns)

    def elapsed(self) -> float:
        """Return the seconds that have passed since the test began."""
        return self.clock.time() - self._began + self._blocked

    def note_reading(self, thread_id: int) -> None:
        """Let real time pass, if this thread can't be waiting for the loop's clock."""
        moment = now()
        if thread_id == self.thread_id:
            if self._stands_at != self.clock.time() or not self._readings:
                self._stands_at, self._stands_since, self._readings = self.clock.time(), moment, 0
                self._last_by_thread.pop(thread_id, None)
            self._readings += 1
            if self._readings < _READINGS or moment - self._stands_since < _PATIENCE:
                return
        if (last := self._last_by_thread.get(thread_id)) and self.clock.autojump:
            self._blocked += max(0.0, last[0] + moment - last[1] - self.elapsed())
        self._last_by_thread[thread_id] = self.elapsed(), moment

    def add_sleep(self, seconds: float) -> None:
        """Count a `time.sleep` on the loop's thread as exactly that long."""
        self._blocked += seconds
        if seconds:
            self._readings = 0

    def steady(self) -> float:
        """Return what `time.monotonic` says. After a sleep of 0.1, it is no less than 0.1 more."""
        elapsed, (before, old) = self.elapsed(), self._last_steady
        if elapsed <= before:
            return old
        step = round(elapsed - before, 9)
        new = old + step
        if new - old < step or new == old:
            new = math.nextafter(new, math.inf)
        self._last_steady = elapsed, new
        return new

    def steady_ns(self) -> int:
        return self._steady_start_ns + round(self.elapsed() * _NS)

    def wall_ns(self) -> int:
        return self._wall_start_ns + round(self.elapsed() * _NS)


_followers: list[_Follower] = []


def follow(clock: VirtualClock) -> Callable[[], None]:
    """Make the process's clocks follow `clock`, and return a function that undoes it.

    Call it on the thread that runs the loop.
    """
    diversions, travel = _diversions(), _travel()
    follower = _Follower(clock)
    try:
        # time-machine asks this object for every reading.
        travel.start().time_ns = _wall_ns
    except RuntimeError:  # freezegun has the wall clock
        travel = None
    _followers.append(follower)
    clock._is_followed = True
    for each in diversions:
        each.switch(True)

    def undo() -> None:
        if follower not in _followers:
            return
        _followers.remove(follower)
        for each in diversions:
            each.switch(bool(_followers))
        if travel is not None:
            travel.stop()
        _Follower.reached = follower.steady()
        clock._wall_reached_ns, clock._is_followed = follower.wall_ns(), False

    return undo


def _follower_for(caller: FrameType | None) -> _Follower | None:
    """Return the follower that answers `caller`, or None if it gets the real time."""
    innermost = _followers[-1:]
    if not innermost or caller is None or _needs_real_time(caller.f_globals.get("__name__")):
        return None
    follower, thread_id = innermost[0], _thread.get_ident()
    if thread_id != follower.thread_id:
        thread = thread_with_ident(thread_id)
        if thread is None or not follower.clock._outside.threads.works_for_the_test(thread):
            return None
    follower.note_reading(thread_id)
    return follower


@functools.lru_cache(maxsize=4096)
def _needs_real_time(module: str | None) -> bool:
    parts = str(module).split(".")
    return parts[0] in _REAL_CALLERS or ".".join(parts[:2]) in _REAL_CALLERS


def _steady_clock(name: str) -> Callable[[], float]:
    real: Callable[[], float] = getattr(own_time_module, name)
    virtual = _Follower.steady_ns if name.endswith("_ns") else _Follower.steady

    def read() -> float:
        follower = _follower_for(sys._getframe().f_back)
        return real() if follower is None else virtual(follower)

    return read


def _wall_ns() -> int:
    follower = _follower_for(sys._getframe().f_back)
    return round(wall_time() * _NS) if follower is None else follower.wall_ns()


def _sleep(seconds: float) -> None:
    own_time_module.sleep(seconds)
    caller = sys._getframe().f_back
    if caller is None or _needs_real_time(caller.f_globals.get("__name__")):
        return
    for follower in _followers[-1:]:
        if follower.thread_id == _thread.get_ident() and follower.clock.autojump:
            follower.add_sleep(float(seconds))


@functools.cache
def _diversions() -> list[Diversion]:
    names = ("monotonic", "monotonic_ns", "perf_counter", "perf_counter_ns")
    stand_ins: dict[str, Callable[..., object]] = {name: _steady_clock(name) for name in names}
    stand_ins["sleep"] = _sleep
    return [Diversion(each, stand_ins[each.__name__]) for each in _builtins(set(stand_ins))]


def _builtins(names: set[str]) -> list[Any]:
    def among(things: Any) -> list[Any]:
        builtins = (each for each in things if type(each) is BuiltinFunctionType)
        return [each for each in builtins if each.__self__ is time and each.__name__ in names]

    found = among(getattr(time, name) for name in names)
    # A mock or freezegun may be standing in the place of one.
    return found if len(found) == len(names) else among(gc.get_referrers(time))


@functools.cache
def _travel() -> Any:
    import time_machine

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=_followers.clear)  # no loop moves a child's clock
    return time_machine.travel(0, tick=False)
