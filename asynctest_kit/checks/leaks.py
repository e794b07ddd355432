"""`check_leaks`: name the tasks, threads and sockets that a test left, and where it made them."""

import socket
import sys
import threading
from collections.abc import Container, Iterable
from typing import Any, NamedTuple

from asynctest_kit.core.errors import LeftBehind
from asynctest_kit.core.running_test import Owner, owner
from asynctest_kit.introspection import thread_states
from asynctest_kit.introspection.code_origin import Origin, origin, user_location
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.tasks import Task, coroutine_of, describe
from asynctest_kit.introspection.thread_states import THREAD_GRACE
from asynctest_kit.patches.replacing import after_each_call, undo_all

_ORIGIN_DEPTH = 20
_MAX_LINES = 30


class Leak(NamedTuple):
    """A task, thread or socket that a test has left."""

    thing: Any
    line: str

    @property
    def is_task(self) -> bool:
        """Whether it is a task, and not a thread or a socket."""
        return not (isinstance(self.thing, threading.Thread) or hasattr(self.thing, "fileno"))

    def is_still_there(self, live_tasks: Container[Task] = ()) -> bool:
        """Tell whether nothing has ended or closed it since."""
        if isinstance(self.thing, threading.Thread):
            return bool(_unended([self.thing]))
        return self.thing in live_tasks if self.is_task else self.thing.fileno() != -1

    def of_test(self, name: str) -> "Leak":
        """Return it with the name of its test, for a report that comes later."""
        return self._replace(line=f"{self.line}, by the test {name}" if name else self.line)


def leak_report(leaks: list[Leak], headline: str = "The test left behind:") -> LeftBehind:
    """Return the failure for these leaks."""
    lines = [each.line for each in leaks]
    if len(lines) > _MAX_LINES:
        lines[_MAX_LINES:] = [f"  ... and {len(lines) - _MAX_LINES} more"]
    return LeftBehind("\n".join([headline, *lines]))


def leaked_task(task: Task) -> Leak:
    """Describe a task that is left. Call it before the task is cancelled."""
    name, stack = describe(task)
    calls = getattr(coroutine_of(task), "cr_origin", None) or ()
    places = (f"{file}:{line}" for file, line, _ in calls if origin(file) is Origin.USER)
    calls_made = [each for each in stack if origin(each.filename) is not Origin.KIT]
    # anyio runs each task inside a function of its own.
    calls_made.sort(key=lambda each: origin(each.filename) is Origin.LOOP)
    running = [each.function for each in calls_made]
    title = f"the task {name!r}" + (f" ({running[0]})" if running else "")
    return _leak(task, title, next(places, ""))


def _leak(thing: object, title: str, place: str) -> Leak:
    return Leak(thing, f"  {title}" + (f", created at {place}" if place else ""))


def _unended(threads: Iterable[threading.Thread]) -> list[threading.Thread]:
    patience, left = now() + THREAD_GRACE, []
    for thread, state in thread_states.states(threads).items():
        resting = thread_states.is_pool_worker(thread) and state is thread_states.ThreadState.IDLE
        if not resting:  # the worker of a pool that was shut down looks idle as it ends
            thread.join(max(0.0, patience - now()))
        # is_alive() stays true for a moment after a thread has done its work.
        if thread in threading.enumerate() and not resting:
            left.append(thread)
    return left


class LeakCheck:
    """A check of what is made from now until `close`, apart from what other owners make."""

    def __init__(self, mark: Owner) -> None:
        self._mark = mark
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

    def leaks(self) -> list[Leak]:
        """Return the threads that still run, and the sockets that are still open."""
        threads = [(each, f"the thread {each.name!r}") for each in _unended(self._threads)]
        sockets = [(each, f"the socket {each!r}") for each in self._sockets if each.fileno() != -1]
        places: dict[Any, str] = {**self._threads, **self._sockets}
        return [_leak(each, title, places[each]) for each, title in threads + sockets]

    def close(self) -> None:
        """Stop watching."""
        undo_all(self._undo)
