"""asyncio's own loop, which opens its wake-up socket pair and its epoll only when it needs them.

A test that makes its requests in memory never waits, and takes 18% more CPU time with the pair.
A thread that schedules a call before then finds no socket to write to, which asyncio allows.
That call isn't missed: once the pair is open, the loop looks again before it sleeps.

This relies on private names of asyncio, which tests/core/test_lean_loop.py pins.
On a Python that lacks one, a test gets the stock loop, which checks no less.
"""

import _socket
import asyncio
import functools
import selectors
import socket
import time
import weakref
from collections.abc import Callable
from types import BuiltinFunctionType
from typing import Any

from asynctest_kit.backends.asyncio.private_apis import has_default_policy
from asynctest_kit.introspection.mocks import read_clock

# The test may have patched `socket`. Windows has only the version in Python.
_socketpair = getattr(_socket, "socketpair", socket.socketpair)


def _fits_this_python() -> bool:
    """Tell whether asyncio opens its pair with the names that `LeanLoop._open_pair` uses."""
    own = getattr(asyncio.SelectorEventLoop, "_make_self_pipe", None)
    used = getattr(getattr(own, "__code__", None), "co_names", ())
    needed = {"_ssock", "_csock", "_internal_fds", "_add_reader", "_read_from_self"}
    return needed.issubset(used) and hasattr(selectors.SelectSelector(), "_fd_to_key")


_NOT_OPEN = object()
_FITS = _fits_this_python()
# The selectors of macOS and Windows have no such factory.
_open_poller: Any = getattr(selectors.DefaultSelector, "_selector_cls", None)


def new_asyncio_loop() -> asyncio.AbstractEventLoop:
    """Return a new loop: from the event loop policy, if the user has set one."""
    return LeanLoop() if _FITS and has_default_policy() else asyncio.new_event_loop()


class LeanLoop(asyncio.SelectorEventLoop):
    """A selector loop whose wake-up pair is opened on demand."""

    _ssock: Any = None
    _csock: Any = None

    def __init__(self, selector: "type[LeanSelector] | None" = None) -> None:
        super().__init__((selector or LeanSelector)(weakref.ref(self)))

    def time(self) -> float:
        clock = time.monotonic
        if type(clock) is BuiltinFunctionType:
            return clock()  # type: ignore[no-any-return]
        # freezegun's real_asyncio=True gives the base class a time() that keeps running.
        is_replaced = asyncio.SelectorEventLoop.time is not asyncio.BaseEventLoop.time
        return super().time() if is_replaced else read_clock("monotonic")

    def add_signal_handler(self, sig: int, callback: Callable[..., object], *args: Any) -> None:  # type: ignore[override]
        self._open_pair()
        super().add_signal_handler(sig, callback, *args)

    def _make_self_pipe(self) -> None:
        if not _FITS:  # a virtual clock still needs this class
            super()._make_self_pipe()  # type: ignore[misc]

    def _open_pair(self: Any) -> None:
        if self._ssock is None and not self.is_closed():
            reader, writer = _socketpair()
            reader.setblocking(False)
            writer.setblocking(False)
            self._ssock, self._csock = reader, writer
            self._internal_fds += 1
            self._add_reader(reader.fileno(), self._read_from_self)

    def _close_self_pipe(self) -> None:
        if self._ssock is not None:
            super()._close_self_pipe()  # type: ignore[misc]


class LeanSelector(selectors.DefaultSelector):
    """A selector that has its loop open the wake-up pair before the first real wait."""

    def __init__(self, loop: "weakref.ref[LeanLoop]") -> None:
        super().__init__()
        self._loop: Any = loop
        if vars(self).get("_selector") is _NOT_OPEN:
            del self._selector

    def _selector_cls(self) -> object:
        return _NOT_OPEN

    @functools.cached_property
    def _selector(self) -> Any:
        return _open_poller()

    def close(self) -> None:
        if "_selector" in vars(self) or _open_poller is None:
            super().close()
        else:
            super(selectors.DefaultSelector, self).close()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        loop = self._loop()
        if loop._ssock is None:
            if timeout != 0:
                loop._open_pair()
                timeout = 0 if loop._ready else timeout
            elif not self._fd_to_key:  # type: ignore[attr-defined]
                return []
        return super().select(timeout)
