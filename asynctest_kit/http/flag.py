"""A one-shot event for asyncio and trio that any thread or loop may set."""

import asyncio
import types
from collections.abc import Callable, Generator
from functools import partial
from threading import get_ident

from asynctest_kit.loop.current import running_library


class Flag:
    """Starts unset, and stays set. It belongs to no loop, so it may be made anywhere."""

    __slots__ = ("_wakers", "is_set")

    def __init__(self) -> None:
        self.is_set = False
        self._wakers: list[Callable[[], object]] = []

    def set(self) -> None:
        """Wake everyone who waits, now or later."""
        self.is_set = True
        for wake in self._wakers[:]:
            try:
                wake()
            except RuntimeError:  # the waiter's loop has closed
                pass

    async def wait(self) -> None:
        """Return once the flag is set."""
        if self.is_set:
            return
        wake: Callable[[], object]
        if running_library() == "trio":
            import trio

            event: trio.Event | asyncio.Event = trio.Event()
            wake = partial(trio.lowlevel.current_trio_token().run_sync_soon, event.set)
        else:
            event = asyncio.Event()
            wake = partial(_wake_asyncio, asyncio.get_running_loop(), get_ident(), event.set)
        self._wakers.append(wake)
        try:
            if not self.is_set:  # another thread may have set it meanwhile
                await event.wait()
        finally:
            self._wakers.remove(wake)


async def checkpoint() -> None:
    """Let the other tasks of the running loop take a turn."""
    if running_library() == "trio":
        import trio

        await trio.lowlevel.checkpoint()
    else:
        await next_turn()


@types.coroutine
def next_turn() -> Generator[None, None, None]:
    """`checkpoint` on asyncio. It stands in for `asyncio.sleep(0)`, which suites often mock."""
    yield


def _wake_asyncio(loop: asyncio.AbstractEventLoop, thread: int, wake: Callable[[], None]) -> None:
    if get_ident() == thread:
        wake()
    else:
        loop.call_soon_threadsafe(wake)
