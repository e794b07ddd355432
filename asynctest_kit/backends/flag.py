"""`Flag`: an event that any thread or loop may set, once. Within one loop, use anyio's.

anyio's events belong to one loop, and its calls from another thread block until that loop runs.
A test's loop is stopped between its phases, so such a call could wait for ever.
"""

from collections.abc import Callable
from functools import partial
from threading import get_ident

from asynctest_kit.backends.portable import current_backend


class Flag:
    """An event that starts unset and then stays set. It belongs to no loop."""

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
        backend = current_backend()
        event = backend.new_event()
        # Only asyncio's event may be set directly while its loop is stopped, or has ended.
        home = get_ident() if backend.runs_asyncio_code else None
        wake = partial(_wake, backend.scheduler(), home, event.set)
        self._wakers.append(wake)
        try:
            if not self.is_set:  # another thread may have set it meanwhile
                await event.wait()
        finally:
            self._wakers.remove(wake)


def _wake(schedule: Callable[..., object], home: int | None, wake: Callable[[], None]) -> None:
    if get_ident() == home:
        wake()
    else:
        schedule(wake)
