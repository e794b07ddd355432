"""What a virtual clock needs to know of an asyncio loop."""

import sys
from asyncio import all_tasks
from collections.abc import Callable, Iterator
from typing import Any

from asynctest_kit.clocks.drivers import Purpose, purpose_of_watch


class AsyncioView:
    """A `LoopView` of a selector loop. It takes over `add_reader`, to see which driver calls it."""

    def __init__(self, loop: Any) -> None:
        self._loop = loop
        self._purposes: dict[Any, tuple[object, Purpose]] = {}
        loop.add_reader = self._add_reader

    def _add_reader(self, fd: Any, callback: Callable[..., object], *args: Any) -> None:
        type(self._loop).add_reader(self._loop, fd, callback, *args)
        if purpose := purpose_of_watch(sys._getframe(1)):
            self._purposes[fd] = self._loop._selector.get_key(fd).data[0], purpose

    def descriptors(self) -> dict[int, object]:
        loop = self._loop
        # Each wait has a handle of its own.
        waits = {fd: key.data[0] or key.data[1] for fd, key in loop._selector._fd_to_key.items()}
        for fd, (handle, purpose) in self._purposes.items():
            if waits.get(fd) is handle:
                waits[fd] = purpose
        if loop._ssock is not None and not getattr(loop, "_signal_handlers", None):
            waits.pop(loop._ssock.fileno(), None)
        return waits

    def coroutines(self) -> Iterator[Any]:
        return (task.get_coro() for task in all_tasks(self._loop))
