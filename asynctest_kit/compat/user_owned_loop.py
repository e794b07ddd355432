"""Deadlines and hang reports on an asyncio loop that a suite made and owns."""

import asyncio
import unittest
from collections.abc import Awaitable, Callable
from typing import TypeVar

from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.backends.portable import backend_named
from asynctest_kit.core.running_test import default_timeout
from asynctest_kit.introspection.code_origin import hide_kit_frames
from asynctest_kit.supervision.driver import Driver

T = TypeVar("T")

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


def driver_on(native: asyncio.AbstractEventLoop) -> Driver:
    """Return a driver that leaves no task and no hook of its own on `native`."""
    loop = AsyncioLoop(native)
    loop.release()
    driver = Driver(loop)
    driver.one_task = False
    return driver


def run_on(native: asyncio.AbstractEventLoop, start: Callable[[], Awaitable[T]], what: str) -> T:
    """Run `native` until `start()` ends or the default deadline passes."""
    try:
        return driver_on(native).run(start, timeout=default_timeout(), what=what)
    except BaseException as error:
        hide_kit_frames(error)
        raise


def skip_unless_asyncio(backend: str, framework: str) -> None:
    """Skip a test that is asked to run an asyncio framework on a backend that can't."""
    if not backend_named(backend).runs_asyncio_code:
        raise unittest.SkipTest(f"{framework} needs asyncio, and this is the {backend} backend.")
