"""Deadlines and hang reports on an asyncio loop that a suite made and owns."""

import asyncio
import unittest

from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.backends.portable import backend_named
from asynctest_kit.supervision.driver import Driver

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


def driver_on(native: asyncio.AbstractEventLoop) -> Driver:
    """Return a driver that leaves no task and no hook of its own on `native`."""
    loop = AsyncioLoop(native)
    loop.release()
    driver = Driver(loop)
    driver.one_task = False
    return driver


def skip_unless_asyncio(backend: str, framework: str) -> None:
    """Skip a test that is asked to run an asyncio framework on a backend that can't."""
    if not backend_named(backend).runs_asyncio_code:
        raise unittest.SkipTest(f"{framework} needs asyncio, and this is the {backend} backend.")
