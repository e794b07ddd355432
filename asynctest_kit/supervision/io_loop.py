"""`self.io_loop`: one way to schedule calls on any backend."""

import asyncio
import datetime
import functools
import inspect
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar, overload

from asynctest_kit.core.interfaces import Loop, Timer
from asynctest_kit.core.running_test import example_timers, seconds_for
from asynctest_kit.introspection.mocks import read_clock
from asynctest_kit.supervision.callbacks import coroutine_from, name_of, require_function
from asynctest_kit.supervision.driver import Driver

T = TypeVar("T")


class IOLoop:
    """A test's event loop, with the scheduling methods of Tornado's class of this name.

    A callback may be `async def`. What it raises is a lost error.
    """

    _driver: Driver

    def __init__(self, loop: Loop) -> None:
        self._loop = loop

    def __repr__(self) -> str:
        return f"<IOLoop on {self._loop.name}{', closed' if self._loop.closed else ''}>"

    @property
    def asyncio_loop(self) -> asyncio.AbstractEventLoop:
        """The asyncio loop underneath."""
        if self._loop.asyncio_loop is None:
            raise AttributeError(f"This test runs on {self._loop.name}, which has no asyncio_loop.")
        return self._loop.asyncio_loop

    def time(self) -> float:
        """Return the loop's time in seconds. It is virtual under `virtual_time`."""
        return self._loop.time()

    @overload
    def run_sync(self, func: Callable[[], Awaitable[T]], timeout: float | None = None) -> T: ...
    @overload
    def run_sync(self, func: Callable[[], T], timeout: float | None = None) -> T: ...
    def run_sync(self, func: Callable[[], Any], timeout: float | None = None) -> Any:
        """Call `func()` in the test's task, wait for what it returns, and return the result."""
        require_function(func, "run_sync()")
        seconds = seconds_for(timeout)
        return self._driver.run(_call, func, timeout=seconds, what="run_sync()")

    def add_callback(self, callback: Callable[..., object], *args: Any, **kwargs: Any) -> None:
        """Call `callback` on the loop's next round. Any thread may use this."""
        self._loop.call_soon(self._bind(callback, args, kwargs))

    def call_later(
        self, delay: float, callback: Callable[..., object], *args: Any, **kwargs: Any
    ) -> Timer:
        """Call `callback` after `delay` seconds. Return a handle for `remove_timeout`."""
        return self._call_at(self.time() + delay, self._bind(callback, args, kwargs))

    def add_timeout(
        self,
        deadline: float | datetime.timedelta,
        callback: Callable[..., object],
        *args: Any,
        **kwargs: Any,
    ) -> Timer:
        """Call `callback` after a timedelta, or at a moment of `self.time()` or `time.time()`."""
        if isinstance(deadline, datetime.timedelta):
            return self.call_later(deadline.total_seconds(), callback, *args, **kwargs)
        # The two clocks are decades apart, so the nearer one is the one that was meant.
        if abs(delay := deadline - read_clock("time")) < abs(deadline - self.time()):
            deadline = self.time() + delay
        return self._call_at(deadline, self._bind(callback, args, kwargs))

    def remove_timeout(self, timeout: Timer) -> None:
        """Drop a call that `call_later` or `add_timeout` scheduled."""
        timeout.cancel()

    def _call_at(self, when: float, callback: Callable[[], None]) -> Timer:
        timer = self._loop.call_at(when, callback)
        if (timers := example_timers.get(None)) is not None:
            timers.append(timer)
        return timer

    def _bind(
        self, callback: Callable[..., object], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Callable[[], None]:
        if not callable(callback):
            raise TypeError(f"The callback must be a function, not {callback!r}.")
        call = functools.partial(callback, *args, **kwargs)
        return functools.partial(_call_back, self._loop, vars(self).get("_driver"), call)


async def _call(func: Callable[[], Any]) -> Any:
    result = func()
    return await result if inspect.isawaitable(result) else result


def _call_back(loop: Loop, driver: Driver | None, call: Callable[[], object]) -> None:
    if (driver is None or not driver.retired) and (coroutine := coroutine_from(call)) is not None:
        loop.spawn(coroutine, name_of(coroutine))
