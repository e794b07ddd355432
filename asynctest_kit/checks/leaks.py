"""`check_leaks`: name the tasks, threads and sockets that a test left, and where it made them."""

import socket
import sys
import threading

from asynctest_kit.core.errors import LeftBehind
from asynctest_kit.core.running_test import owner
from asynctest_kit.introspection import thread_states
from asynctest_kit.introspection.code_origin import Origin, origin, user_location
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.tasks import Task, coroutine_of, describe
from asynctest_kit.introspection.thread_states import THREAD_GRACE
from asynctest_kit.patches.replacing import after_each_call, undo_all

_ORIGIN_DEPTH = 20
_MAX_LINES = 30


class LeakCheck:
    """A check of what is made from now until `close`, apart from what other owners make."""

    def __init__(self, mark: object) -> None:
        self._mark = mark
        self._lines: list[str] = []
        self._threads: dict[threading.Thread, str] = {}
        # Held strongly: a socket that only the garbage collector closes has leaked too.
        self._sockets: dict[socket.socket, str] = {}
        depth = sys.get_coroutine_origin_tracking_depth()
        sys.set_coroutine_origin_tracking_depth(max(depth, _ORIGIN_DEPTH))
        self._undo = [
            lambda: sys.set_coroutine_origin_tracking_depth(depth),
            after_each_call(threading.Thread, "start", self._on_thread),
            after_each_call(socket.socket, "__init__", self._on_socket),
        ]

    def _on_thread(self, thread: threading.Thread) -> None:
        if owner.get(self._mark) is self._mark:
            self._threads[thread] = user_location()

    def _on_socket(self, made: socket.socket) -> None:
        if owner.get(self._mark) is self._mark:
            self._sockets[made] = user_location()

    def note_tasks(self, tasks: list[Task]) -> None:
        """Record the tasks that are left, before they are cancelled."""
        for task in tasks:
            coroutine = coroutine_of(task)
            name, stack = describe(task)
            calls = getattr(coroutine, "cr_origin", None) or ()
            places = (f"{file}:{line}" for file, line, _ in calls if origin(file) is Origin.USER)
            running = [each.function for each in stack if origin(each.filename) is not Origin.KIT]
            self._add(
                f"the task {name!r}" + (f" ({running[0]})" if running else ""), next(places, "")
            )

    def _add(self, thing: str, place: str) -> None:
        self._lines.append(f"  {thing}" + (f", created at {place}" if place else ""))

    def failure(self) -> LeftBehind | None:
        """Return the report, if anything was left."""
        patience = now() + THREAD_GRACE
        for thread, state in thread_states.states(self._threads).items():
            resting = (
                thread_states.is_pool_worker(thread) and state is thread_states.ThreadState.IDLE
            )
            if not resting:  # the worker of a pool that was shut down looks idle as it ends
                thread.join(max(0.0, patience - now()))
            # is_alive() stays true for a moment after a thread has done its work.
            if thread in threading.enumerate() and not resting:
                self._add(f"the thread {thread.name!r}", self._threads[thread])
        for each, place in self._sockets.items():
            if each.fileno() != -1:
                self._add(f"the socket {each!r}", place)
        if len(self._lines) > _MAX_LINES:
            self._lines[_MAX_LINES:] = [f"  ... and {len(self._lines) - _MAX_LINES} more"]
        return (
            LeftBehind("\n".join(["The test left behind:", *self._lines])) if self._lines else None
        )

    def close(self) -> None:
        """Stop watching."""
        undo_all(self._undo)
