"""Join a Tornado IOLoop and the kit's loop over the same asyncio loop."""

import asyncio
from typing import Any

from tornado.ioloop import IOLoop
from tornado.process import Subprocess

from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.compat.user_owned_loop import driver_on
from asynctest_kit.introspection.mocks import read_clock
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.supervisor import current_driver


class TornadoLoop(AsyncioLoop):
    """The loop under `io_loop`. With `all_fds`, closing it closes the files that it watches."""

    def __init__(self, io_loop: Any, name: str, all_fds: bool) -> None:
        super().__init__(native_loop(io_loop), name)
        self._io_loop = io_loop
        self._all_fds = all_fds

    def close(self) -> None:
        if not self.closed:
            Subprocess.uninitialize()  # its signal handler belongs to this loop
            self._io_loop.close(all_fds=self._all_fds)
        super().close()


def native_loop(io_loop: object) -> asyncio.AbstractEventLoop:
    """Return the asyncio loop under `io_loop`."""
    native = getattr(io_loop, "asyncio_loop", None)
    if not isinstance(native, asyncio.AbstractEventLoop):
        raise TypeError(
            f"The test's io_loop must be a Tornado IOLoop, not {io_loop!r}. "
            "Check what get_new_ioloop() returns."
        )
    return native


def io_loop_over(loop: AsyncioLoop) -> IOLoop:
    """Return a new IOLoop on a loop that the kit made."""
    io_loop: IOLoop = IOLoop(make_current=False, asyncio_loop=loop.native)
    if loop.clock is not None:
        # An IOLoop tells the time of day, which PeriodicCallback counts on.
        epoch = read_clock("time") - loop.time()
        vars(io_loop)["time"] = lambda: epoch + loop.time()
    return io_loop


def driver_of(case: Any) -> Driver:
    """Return the driver for `case.io_loop`, which a suite may have set by itself."""
    native, driver = native_loop(case.io_loop), current_driver()
    if driver is not None and driver.loop.asyncio_loop is native:
        return driver
    return driver_on(native)
