"""Let blocking clients, such as requests, use hosts that answer only while the test's loop runs.

A blocking call on a socket to a host is tried without blocking. Between tries:

| the caller | how it waits |
|---|---|
| synchronous test code | it runs the loop |
| another thread, on virtual time | a task waits for it, so that its timeout is virtual too |
| another thread, on real time | as usual |
| async code | it can't, and gets an error that says what to do |

Synchronous test code that waits for a thread runs the loop as well, if a host has clients.
"""

import concurrent.futures
import functools
import math
import os
import selectors
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import anyio

from asynctest_kit.backends.portable import running_backend
from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.core.interfaces import BackgroundTask, Undo
from asynctest_kit.introspection.real_time import now, sleep
from asynctest_kit.network.entrance import Entrance
from asynctest_kit.patches.replacing import wrap
from asynctest_kit.supervision.supervisor import Supervisor

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_POLL = 0.001
_MOMENT = 0.05
_ON_THE_LOOP = (
    "A blocking client waits for a host of the test's network inside async code. That stops the "
    "loop on which the host runs. Call it on a thread, as with `await asyncio.to_thread(...)`."
)
_INTERNET = (socket.AF_INET, socket.AF_INET6)
_OWN_WAYS_TO_WAIT = socket.MSG_WAITALL | getattr(socket, "MSG_DONTWAIT", 0)
_READS, _WRITES = False, True
# Each with its direction, and the place of its `flags` argument.
_CALLS = (
    (socket.socket, "recv", (_READS, 1)),
    (socket.socket, "recv_into", (_READS, 2)),
    (socket.socket, "send", (_WRITES, 1)),
    (ssl.SSLSocket, "do_handshake", (_READS, None)),
    (ssl.SSLSocket, "read", (_READS, None)),
    (ssl.SSLSocket, "send", (_WRITES, None)),
)
_THREAD_WAITS: tuple[tuple[type, str, Callable[[Any], bool]], ...] = (
    (threading.Thread, "join", lambda t: not t.is_alive() or t is threading.current_thread()),
    (threading.Event, "wait", threading.Event.is_set),
    (concurrent.futures.Future, "result", concurrent.futures.Future.done),
    (concurrent.futures.Future, "exception", concurrent.futures.Future.done),
)


class BlockingClients:
    """The blocking calls on connections to `entrances`, a list that may yet grow."""

    def __init__(self, supervisor: Supervisor, entrances: Sequence[Entrance]) -> None:
        self._supervisor = supervisor
        self._driver = supervisor.driver
        self._entrances = entrances
        self._home = os.getpid(), self._driver._thread_id
        # Two threads may share a socket, and neither may see it while the other has changed it.
        self._mode_lock = threading.RLock()
        #: An event for each thread that waits, which ends the wait on virtual time.
        self._waiting: set[threading.Event] = set()
        self._tasks: set[BackgroundTask] = set()
        self._is_released = False

    def install(self) -> list[Undo]:
        """Patch the calls that block."""
        return [
            *(wrap(cls, name, functools.partial(self._call, *how)) for cls, name, how in _CALLS),
            wrap(socket.socket, "sendall", self._sendall),
            *(
                wrap(c, name, functools.partial(self._join, done))
                for c, name, done in _THREAD_WAITS
            ),
        ]

    def release(self) -> None:
        """Leave the threads to wait by themselves from now on. Any thread may call it."""
        self._is_released = True
        for event in self._waiting.copy():
            event.set()

    async def stop(self) -> None:
        """End the tasks that wait for threads."""
        for task in list(self._tasks):
            task.cancel()
            await task.wait()

    def _timeout_of(self, sock: socket.socket) -> float:
        """Return how long a call on `sock` may wait, or 0 if it needs no help."""
        with self._mode_lock:
            timeout = sock.gettimeout()
        if timeout == 0 or self._is_released or os.getpid() != self._home[0]:
            return 0
        try:
            peer = sock.getpeername()
        except OSError:
            return 0
        peer = (peer[0].removeprefix("::ffff:"), peer[1]) if sock.family in _INTERNET else None
        if not any(each.address == peer for each in self._entrances):
            return 0
        return math.inf if timeout is None else timeout

    def _call(
        self,
        writes: bool,
        flags_at: int | None,
        original: Any,
        sock: Any,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        flags = args[flags_at] if flags_at and len(args) > flags_at else kwargs.get("flags", 0)
        while not flags & _OWN_WAYS_TO_WAIT and (timeout := self._timeout_of(sock)):
            with self._mode_lock:
                sock.setblocking(False)
                try:
                    return original(sock, *args, **kwargs)
                except BlockingIOError:
                    pass
                except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wanted:
                    writes = isinstance(wanted, ssl.SSLWantWriteError)
                finally:
                    if sock.fileno() != -1:
                        sock.settimeout(None if timeout == math.inf else timeout)
            if not self._wait(sock, writes, timeout):
                raise TimeoutError("timed out")
        return original(sock, *args, **kwargs)

    def _sendall(self, original: Any, sock: socket.socket, data: Any, *flags: int) -> Any:
        if not self._timeout_of(sock):
            return original(sock, data, *flags)
        rest = memoryview(data).cast("B")
        while rest:
            rest = rest[sock.send(rest, *flags) :]

    def _wait(self, sock: socket.socket, writes: bool, timeout: float) -> bool:
        """Return False if the time has run out before `sock` is ready."""
        if threading.get_ident() == self._home[1]:
            if running_backend() is not None:
                error = RuntimeError(_ON_THE_LOOP)
                self._supervisor.lost.add(error)  # the client may take it for a network error
                raise error
            what = "A blocking client's wait for a host"
            try:
                return self._supervisor.wait_for(what, _until_ready(sock, writes, timeout))
            except DeadlineExceeded as error:
                self._supervisor.lost.add(error)  # the client may take it for its own timeout
                raise
        woken = threading.Event()
        self._waiting.add(woken)
        try:
            if self._driver.loop.clock is not None:
                return self._wait_through_a_task(sock, writes, timeout, woken)
            with selectors.DefaultSelector() as selector:
                selector.register(sock, selectors.EVENT_WRITE if writes else selectors.EVENT_READ)
                return bool(selector.select(None if timeout == math.inf else timeout))
        finally:
            self._waiting.discard(woken)

    def _wait_through_a_task(
        self, sock: socket.socket, writes: bool, timeout: float, woken: threading.Event
    ) -> bool:
        loop, is_ready = self._driver.loop, True

        async def wait(started: list[BackgroundTask]) -> None:
            nonlocal is_ready
            try:
                if not woken.is_set():
                    is_ready = await _until_ready(sock, writes, timeout)
            finally:
                self._tasks.difference_update(started)
                woken.set()

        def start() -> None:
            if not self._is_released:
                started: list[BackgroundTask] = []
                started.append(loop.spawn(functools.partial(wait, started), "a thread's wait"))
                self._tasks.update(started)

        loop.call_soon(start)
        if not self._is_released:
            woken.wait()
        return is_ready

    def _join(
        self, is_done: Callable[[Any], bool], original: Any, subject: Any, timeout: Any = None
    ) -> Any:
        is_test_code = (os.getpid(), threading.get_ident()) == self._home and not running_backend()
        # Thread.start() waits too, and a pool calls it with locks held that the loop may need.
        if not is_test_code or sys._getframe(2).f_globals.get("__name__") == "threading":
            return original(subject, timeout)
        end = math.inf if timeout is None else now() + timeout

        def is_over() -> bool:
            return is_done(subject) or now() >= end

        while not is_over():
            if any(each.has_clients() for each in self._entrances) and not self._driver.loop.closed:
                self._run_loop(is_over)
            elif not isinstance(subject, threading.Event):
                sleep(_POLL)
            elif original(subject, _POLL):  # it may be cleared again at once
                return True
        return original(subject, None if timeout is None else 0)

    def _run_loop(self, is_over: Callable[[], bool]) -> None:
        """Run it for a moment. Only while a thread waits for a host can the deadline pass."""
        moment_ends = now() + _MOMENT

        def done() -> bool:
            return is_over() or (not self._waiting and now() >= moment_ends)

        def look() -> float:
            if done():
                self._driver.nudge()
            return _POLL

        alarm = Alarm(_POLL, look)
        try:
            what = "The wait for a thread that calls a host"
            self._driver.run_until(done, self._supervisor.timeout, what)
        finally:
            alarm.cancel()


async def _until_ready(sock: socket.socket, writes: bool, timeout: float) -> bool:
    try:
        descriptor = os.dup(sock.fileno())  # its owner may close it while the loop watches
    except OSError:
        return True
    try:
        with anyio.move_on_after(timeout):
            await (anyio.wait_writable if writes else anyio.wait_readable)(descriptor)
            return True
        return False
    finally:
        os.close(descriptor)
