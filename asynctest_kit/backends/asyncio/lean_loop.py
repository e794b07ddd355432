"""asyncio's own loop, which opens its wake-up socket pair and its epoll only when it needs them.

Opening and closing them is a sixth of a short test's CPU time. Until the loop has a file or a
signal to watch, it sleeps on a lock, the *bell*, which other threads release to wake it.
A call that comes as the pair is being opened isn't missed: the loop looks again before it sleeps.

This relies on private names of asyncio, which tests/core/test_lean_loop.py pins.
On a Python that lacks one, a test gets the stock loop, which checks no less.
"""

import _socket
import _thread
import asyncio
import functools
import inspect
import math
import selectors
import socket
import time
import weakref
from asyncio import events
from collections.abc import Callable
from types import BuiltinFunctionType, MethodDescriptorType
from typing import Any

from asynctest_kit.backends.asyncio.private_apis import has_default_policy
from asynctest_kit.introspection.mocks import read_clock

# The test may have patched `socket`. Windows has only the version in Python.
_socketpair = getattr(_socket, "socketpair", socket.socketpair)
# Tools that look for blocking calls patch this, and would take the loop's own sleep for one.
_acquire, _new_lock = getattr(_thread.LockType, "acquire", None), _thread.allocate_lock


def _fits_this_python() -> bool:
    """Tell whether asyncio's own methods use the names that `LeanLoop` uses in their place."""
    for method, needed in {
        "_make_self_pipe": {"_ssock", "_csock", "_internal_fds", "_add_reader", "_read_from_self"},
        "call_soon_threadsafe": {"_write_to_self"},
        "call_soon": {"_debug", "_source_traceback"},
        "_call_soon": {"Handle", "_ready"},
        "is_closed": {"_closed"},
    }.items():
        own = inspect.unwrap(getattr(asyncio.SelectorEventLoop, method, int))
        if not needed.issubset(getattr(getattr(own, "__code__", None), "co_names", ())):
            return False
    return hasattr(selectors.SelectSelector(), "_fd_to_key")


# A signal that comes just before a sleep, or goes to another thread, is handled only after it.
_LONGEST_SLEEP = 0.25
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
        self._bell = _new_lock()
        self._bell.acquire(False)
        super().__init__((selector or LeanSelector)(weakref.ref(self)))

    def time(self) -> float:
        clock = time.monotonic
        if type(clock) is BuiltinFunctionType:
            return clock()  # type: ignore[no-any-return]
        # freezegun's real_asyncio=True gives the base class a time() that keeps running.
        is_replaced = asyncio.SelectorEventLoop.time is not asyncio.BaseEventLoop.time
        return super().time() if is_replaced else read_clock("monotonic")

    def call_soon(  # type: ignore[override]
        self: Any, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.Handle:
        # Every step of every task comes through here, and asyncio's own makes two more calls.
        if not _FITS or self._debug or self._closed:
            checked: Any = super().call_soon(callback, *args, context=context)
            if _FITS and checked._source_traceback:
                del checked._source_traceback[-1]  # this frame
            return checked  # type: ignore[no-any-return]
        handle = events.Handle(callback, args, self, context)
        self._ready.append(handle)
        return handle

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

    def _write_to_self(self) -> None:
        if self._csock is not None or not _FITS:
            super()._write_to_self()  # type: ignore[misc]
        else:
            self._ring()

    def _ring(self) -> None:
        try:
            self._bell.release()
        except RuntimeError:
            pass  # already rung

    def _close_self_pipe(self) -> None:
        if self._ssock is not None:
            super()._close_self_pipe()  # type: ignore[misc]


class LeanSelector(selectors.DefaultSelector):
    """A selector that sleeps on its loop's bell, until it has to wait for a file."""

    _has_poller = True

    def __init__(self, loop: "weakref.ref[LeanLoop]") -> None:
        super().__init__()
        self._loop: Any = loop
        if _open_poller is not None and self._selector is _NOT_OPEN:
            del self._selector
            self._has_poller = False

    def _selector_cls(self) -> object:
        return _NOT_OPEN

    @functools.cached_property
    def _selector(self) -> Any:
        poller = self._selector = _open_poller()
        self._has_poller = True
        if (loop := self._loop()) is not None:
            loop._ring()  # another thread may be adding the file
        return poller

    def close(self) -> None:
        if self._has_poller:
            super().close()
        else:
            super(selectors.DefaultSelector, self).close()

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        loop = self._loop()
        if loop._ssock is None:
            if timeout == 0 and not self._fd_to_key:  # type: ignore[attr-defined]
                return []
            if not self._has_poller and type(_acquire) is MethodDescriptorType:
                seconds = _LONGEST_SLEEP if timeout is None else min(timeout, _LONGEST_SLEEP)
                # In whole milliseconds, as epoll does, so that the same timers share a round.
                _acquire(loop._bell, True, max(0, math.ceil(seconds * 1000)) / 1000)
                return []
            if timeout != 0:
                loop._open_pair()
                timeout = 0 if loop._ready else timeout
        return super().select(timeout)
