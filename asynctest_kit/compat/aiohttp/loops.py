"""Loops for suites that run them by hand."""

import asyncio
import contextlib
import gc
from collections.abc import Callable, Iterator

from asynctest_kit.compat.user_owned_loop import driver_on
from asynctest_kit.supervision import shutdown

LoopFactory = Callable[[], asyncio.AbstractEventLoop]


def setup_test_loop(
    loop_factory: LoopFactory = asyncio.new_event_loop,
) -> asyncio.AbstractEventLoop:
    """Return a new loop, which becomes the current one. End it with `teardown_test_loop`."""
    asyncio.set_event_loop(loop := loop_factory())
    return loop


def teardown_test_loop(loop: asyncio.AbstractEventLoop, fast: bool = False) -> None:
    """Cancel what is left on `loop`, close it, and leave no loop current.

    Unless `fast`, garbage is collected too, so that its warnings belong to this test.
    """
    try:
        if not loop.is_closed():
            shutdown.close(driver_on(loop))
    finally:
        asyncio.set_event_loop(None)
    if not fast:
        gc.collect()


@contextlib.contextmanager
def loop_context(
    loop_factory: LoopFactory = asyncio.new_event_loop, fast: bool = False
) -> Iterator[asyncio.AbstractEventLoop]:
    """A `with` block between `setup_test_loop` and `teardown_test_loop`."""
    with contextlib.ExitStack() as stack:
        loop = setup_test_loop(loop_factory)
        stack.callback(teardown_test_loop, loop, fast)
        yield loop
