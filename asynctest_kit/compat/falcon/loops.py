"""Choose the loop on which a synchronous call runs an ASGI app.

Falcon runs every such call on the one loop behind `falcon.async_to_sync`, and suites keep pools
and locks that are bound to it. So that loop is the default here too.
"""

import asyncio
import contextlib
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

import falcon

from asynctest_kit.compat.borrowed import skip_on_trio
from asynctest_kit.loop.asyncio_loop import AsyncioLoop
from asynctest_kit.loop.current import current_test, default_timeout, running_library
from asynctest_kit.loop.driver import Driver
from asynctest_kit.loop.overrun import GRACE

T = TypeVar("T")


def falcon_loop() -> asyncio.AbstractEventLoop:
    """Return the loop of `falcon.async_to_sync`."""

    async def running_loop() -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    return falcon.async_to_sync(running_loop)


def run(function: Callable[[], Awaitable[T]], what: str) -> T:
    """Await `function()` from synchronous code, within the test's deadline."""
    if running_library() is not None:
        raise RuntimeError(
            f"{what} can't be simulated synchronously inside async code. Use "
            "`async with client as conductor`, and await the conductor's requests."
        )
    with _driver() as driver:
        skip_on_trio(driver.backend, "Falcon's ASGI simulation")
        return driver.run(function, timeout=default_timeout(), what=what)


@contextlib.contextmanager
def _driver() -> Iterator[Driver]:
    if threading.current_thread() is not threading.main_thread():
        # The other loops may be running, or be wanted by several threads at once.
        with contextlib.closing(Driver()) as driver:
            yield driver
    elif (test := current_test()) is not None:
        yield test.driver
    else:
        loop = AsyncioLoop(falcon_loop())
        driver = Driver(loop)
        try:
            yield driver
        finally:
            # The loop stays open, and the app's own background tasks stay on it.
            carrier = driver.carrier.task
            driver.retire_carrier()
            driver.drive(carrier.done, GRACE, "The loop", loop.run_once)
            loop.release()
