"""Find the work outside the loop that a virtual clock must not jump past."""

import os
import socket
import subprocess
import sys
import threading
import weakref
from time import sleep
from typing import Any

from asynctest_kit.introspection import thread_states
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.thread_states import ThreadState
from asynctest_kit.patches.replacing import after_each_call, undo_all

#: Real seconds that a server outside the test gets to answer, and then to send more.
ANSWER_WAIT = 2.0
MORE_DATA_WAIT = 0.1
#: Real seconds that a pool gets to start a job. Its workers may all be waiting for the loop.
PICK_UP_WAIT = 0.5

# Linux shows which threads are about to run, and whether send() has delivered its data.
# Elsewhere only a pause tells a thread that was just handed work from one that waits.
_SEES_RUN_QUEUE = sys.platform == "linux" and os.path.isdir("/proc/self/task")
_THREAD_SETTLE = 0.02
_SOCKET_SETTLE = 0.001
_YIELD = 0.0002
_SIOCOUTQNSD = 0x894B
_SENDS = [name for name in ("send", "sendall", "sendmsg") if hasattr(socket.socket, name)]
_RECEIVES = ["recv", "recv_into"]
#: The methods of a socket that show its traffic.
WATCHED_CALLS = _SENDS + _RECEIVES


class OutsideWork:
    """The threads, subprocesses and connections that begin from now until `close`."""

    def __init__(self) -> None:
        self._threads = thread_states.NewThreads()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._own_ports: set[int] = set()
        self._in_transit_until = 0.0
        self._talking: weakref.WeakKeyDictionary[socket.socket, float] = weakref.WeakKeyDictionary()
        self._undo = [
            after_each_call(subprocess.Popen, "__init__", self._processes.append),
            after_each_call(socket.socket, "listen", self._on_listen),
        ]
        for name in _SENDS:
            self._undo.append(after_each_call(socket.socket, name, self._on_send))
        for name in _RECEIVES:
            self._undo.append(after_each_call(socket.socket, name, self._on_receive))

    def close(self) -> None:
        """Stop watching."""
        undo_all(self._undo)

    def survey(self) -> tuple[str, float | None]:
        """Name something that is at work, or give "" and how long the loop must stay quiet.

        None means that nothing outside the loop could have work for it.
        """
        settle = _SOCKET_SETTLE if self._own_ports and not _SEES_RUN_QUEUE else None
        for process in self._processes.copy():
            if _is_alive(process):
                return f"the subprocess {process.args!r}", None
            self._processes.remove(process)
            return "a subprocess that is ending", None
        if peer := self._awaited_peer():
            return f"a request to {peer}", None
        if self._in_transit_until > now():
            return "data that is on its way over a socket", None
        # Before the threads' states: a job that starts in between then shows in those.
        if self._threads.have_queued_jobs(PICK_UP_WAIT):
            return "a job that its pool has yet to start", None
        if alive := self._threads.alive():
            settle = 0.0 if _SEES_RUN_QUEUE else _THREAD_SETTLE
            if _SEES_RUN_QUEUE and any(map(_is_runnable, alive)):
                sleep(_YIELD)  # most often a worker on its way back to its pool
            woken = [each for each in alive if _SEES_RUN_QUEUE and _is_runnable(each)]
            for thread, state in thread_states.states(self._threads.alive()).items():
                if state is ThreadState.BUSY or thread in woken:
                    return f"the thread {thread.name!r}", None
        return "", settle

    def _on_listen(self, listener: socket.socket) -> None:
        if listener.family in (socket.AF_INET, socket.AF_INET6):
            self._own_ports.add(listener.getsockname()[1])

    def _on_send(self, connection: socket.socket) -> None:
        self._expect_more(connection, ANSWER_WAIT)
        if _SEES_RUN_QUEUE and connection in self._talking and _is_held_back(connection):
            self._in_transit_until = now() + MORE_DATA_WAIT

    def _on_receive(self, connection: socket.socket) -> None:
        self._expect_more(connection, MORE_DATA_WAIT)
        if self._in_transit_until > (moment := now()):
            self._in_transit_until = moment + MORE_DATA_WAIT

    def _expect_more(self, connection: socket.socket, seconds: float) -> None:
        if connection.family in (socket.AF_INET, socket.AF_INET6) and not connection.getblocking():
            self._talking[connection] = now() + seconds

    def _awaited_peer(self) -> str:
        for reference in self._talking.keyrefs():
            if (connection := reference()) is None:
                continue
            try:
                here, there = connection.getsockname(), connection.getpeername()
            except OSError:
                pass  # closed, or not a stream
            else:
                outside = self._own_ports.isdisjoint((here[1], there[1]))
                if outside and self._talking[connection] > now():
                    return f"{there[0]}:{there[1]}"
            del self._talking[connection]
        return ""


def _is_held_back(connection: socket.socket) -> bool:
    """Tell whether Linux has yet to send some data. It paces a transfer, even on loopback."""
    import fcntl

    try:
        return any(fcntl.ioctl(connection, _SIOCOUTQNSD, bytes(4)))
    except OSError:
        return False  # not TCP


def _is_alive(process: "subprocess.Popen[Any]") -> bool:
    if process.returncode is not None:
        return False
    if not hasattr(os, "waitid"):
        return process.poll() is None
    try:
        # poll() would take the exit status away from asyncio.
        return os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT) is None
    except ChildProcessError:
        return False


def _is_runnable(thread: threading.Thread) -> bool:
    try:
        descriptor = os.open(f"/proc/self/task/{thread.native_id}/stat", os.O_RDONLY)
        try:
            return os.read(descriptor, 512).rpartition(b") ")[2].startswith(b"R")
        finally:
            os.close(descriptor)
    except OSError:
        return False  # it has just ended
