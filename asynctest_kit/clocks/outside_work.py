"""Find the work outside the loop that a virtual clock must not jump past."""

import math
import os
import subprocess
import threading
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

from asynctest_kit.clocks import drivers, linux
from asynctest_kit.clocks.connections import ANSWER_WAIT, WATCHED_CALLS, Connections, end_of
from asynctest_kit.clocks.descriptors import Descriptors
from asynctest_kit.clocks.thread_waits import Wait
from asynctest_kit.clocks.threads import Threads
from asynctest_kit.patches.replacing import after_each_call

__all__ = ["WATCHED_CALLS", "LoopView", "OutsideWork"]

# Linux shows which threads are about to run, and whether send() has delivered its data.
# Elsewhere only a pause tells a thread that was just handed work from one that waits.
_SEES_RUN_QUEUE = linux.AVAILABLE
_THREAD_SETTLE = 0.02
_SOCKET_SETTLE = 0.001


class LoopView(Protocol):
    """What a backend shows of its loop. It is asked only on the loop's thread."""

    def descriptors(self) -> Mapping[int, object]:
        """Return the descriptors that the loop watches for others.

        Each has a `drivers.Purpose`, or else an object that is the same for as long as the wait.
        """

    def coroutines(self) -> Iterable[Any]:
        """Return the coroutine of each task."""


class OutsideWork:
    """The threads, subprocesses and connections that may have work for one loop, until `close`."""

    loop: LoopView | None = None

    def __init__(self) -> None:
        self._sees_kernel = _SEES_RUN_QUEUE
        self.connections = Connections(self._sees_kernel)
        self.threads = Threads(self._sees_kernel, self.connections.is_asking)
        self._descriptors = Descriptors(self.connections, self._sees_kernel)
        self._processes: list[subprocess.Popen[bytes]] = []
        self._ignored_pids: set[int] = set()
        self._forget_popen = after_each_call(subprocess.Popen, "__init__", self._processes.append)

    def close(self) -> None:
        """Stop watching."""
        self._forget_popen()
        self.connections.close()
        self.loop = None

    def ignore(self, what: object) -> None:
        """Never wait for a thread, the threads with such a name, a process or a server."""
        if isinstance(what, threading.Thread | str):
            self.threads.ignored.append(what)
            if isinstance(what, str) and os.sep in what:
                self.connections.ignored_ends.add(what)  # it may be a Unix socket's path
        elif isinstance(what, os.PathLike):
            self.connections.ignored_ends.add(os.fspath(what))
        elif isinstance(what, tuple) and len(what) > 1 and isinstance(what[1], int):
            self.connections.ignored_ends.add(end_of(what))
        elif isinstance(pid := getattr(what, "pid", None), int):
            self._ignored_pids.add(pid)
        else:
            raise TypeError(
                "ignore() takes a thread, a thread's name, a process that has started, or a "
                f"server's (host, port) or path, not {what!r}."
            )

    def survey(self) -> tuple[str, float | None]:
        """Name something that is at work, or give "" and how long the loop must stay quiet.

        None means that nothing outside the loop could have work for it.
        """
        if process := self._process_at_work():
            return process, None
        found = self._descriptors.survey({} if self.loop is None else self.loop.descriptors())
        if peer := found.peer or self.connections.awaited_peer(self._has_open_query):
            return f"a request to {peer}", None
        if self.connections.are_moving_data():
            return "data that is on its way over a socket", None
        if found.has_signals and drivers.has_open_grpc_call(self._coroutines):
            # gRPC doesn't say where a call goes, and may not have connected yet.
            if peer := self._descriptors.awaited_hidden_peer(math.inf):
                return f"a gRPC call, perhaps to {peer}", None
            if not self.connections.ignored_ends:
                return "a gRPC call", None
        # Before the threads' states: a job that starts in between then shows in those.
        if self.threads.have_queued_jobs():
            return "a job that its pool has yet to start", None
        if thread := self.threads.at_work(with_c_threads=found.has_signals):
            return thread, None
        # After the threads' states: one of those may have been about to send.
        is_streaming = found.has_signals and drivers.has_open_grpc_stream(self._coroutines)
        is_hidden = found.has_hidden_sockets or Wait.SELECTING in self.threads.waits.values()
        if (is_streaming or is_hidden) and (
            peer := self._descriptors.awaited_hidden_peer(ANSWER_WAIT if is_streaming else 0.0)
        ):
            return f"a request to {peer}", None
        if self.threads.waits or found.has_signals:
            return "", 0.0 if self._sees_kernel else _THREAD_SETTLE
        return "", _SOCKET_SETTLE if self.connections.own_ends and not self._sees_kernel else None

    def is_absent(self) -> bool:
        """Tell whether it is sure that no thread, process or connection can wake the loop."""
        return (
            self.loop is not None
            and not self._process_at_work()
            and not self._processes
            and self._descriptors.are_all_inside(watched := self.loop.descriptors())
            and (self._sees_kernel or not (watched or threading.active_count() > 1))
            and not self.connections.are_moving_data()
            and self.threads.are_all_idle()
        )

    def _coroutines(self) -> Iterable[Any]:
        return () if self.loop is None else self.loop.coroutines()

    def _has_open_query(self) -> bool:
        return drivers.has_open_query(self._coroutines)

    def _process_at_work(self) -> str:
        for process in self._processes.copy():
            if not _is_alive(process):
                self._processes.remove(process)
                return "a subprocess that is ending"
            if process.pid not in self._ignored_pids and not drivers.is_idle_worker_process(
                process.args, self._coroutines
            ):
                return f"the subprocess {process.args!r}"
        return ""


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
