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

from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.backends.portable import running_backend
from asynctest_kit.compat.user_owned_loop import skip_unless_asyncio
from asynctest_kit.core.running_test import default_timeout
from asynctest_kit.deadlines.loop_deadline import GRACE
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.shutdown import own_driver
from asynctest_kit.supervision.supervisor import current_driver

T = TypeVar("T")


def falcon_loop() -> asyncio.AbstractEventLoop:
    """Return the loop of `falcon.async_to_sync`."""

    async def running_loop() -> asyncio.AbstractEventLoop:
        return asyncio.get_running_loop()

    return falcon.async_to_sync(running_loop)


def run(function: Callable[[], Awaitable[T]], what: str) -> T:
    """Await `function()` from synchronous code, within the test's deadline."""
    if running_backend() is not None:
        raise RuntimeError(
            f"{what} can't be simulated synchronously inside async code. Use "
            "`async with client as conductor`, and await the conductor's requests."
        )
    with _driver() as driver:
        skip_unless_asyncio(driver.backend, "Falcon's ASGI simulation")
        return driver.run(function, timeout=default_timeout(), what=what)


@contextlib.contextmanager
def _driver() -> Iterator[Driver]:
    if threading.current_thread() is not threading.main_thread():
        # The other loops may be running, or be wanted by several threads at once.
        with own_driver() as driver:
            yield driver
    elif (tests_own := current_driver()) is not None:
        yield tests_own
    else:
        loop = AsyncioLoop(falcon_loop())
        driver = Driver(loop)
        try:
            yield driver
        finally:
            # The loop stays open, and the app's own background tasks stay on it.
            test_task = driver.test_task.task
            driver.end_test_task()
            driver.drive(test_task.done, GRACE, "The loop", loop.run_once)
            loop.release()
