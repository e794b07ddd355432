"""What other threads are doing, judged by their stacks."""

import enum
import threading
import weakref
from collections.abc import Iterable
from types import FrameType

from asynctest_kit.introspection import executor_jobs
from asynctest_kit.introspection.private_apis import (
    has_trio_job,
    is_asgiref_worker,
    is_notified,
    is_trio_worker,
)
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.thread_frames import collector_paused, current_frames

#: Real seconds that a test waits at its end for its threads, which may be about to fail.
THREAD_GRACE = 0.25

_TRIO_POOL = ("trio._core._thread_cache", "_work")
_TRIO_POLLS = {("trio._core._io_epoll", "get_events"), ("trio._core._io_windows", "get_events")}
_JOINS = ("Thread.join", "Thread._wait_for_tstate_lock")
_WAITING_MODULES = ("threading", "queue")
_POOL_NAMES = ("asyncio_", "AnyIO worker", "asynctest-kit")

#: Functions in which a pool's thread waits for its next job, as (module, function name).
idle_functions = {("concurrent.futures.thread", "_worker"), _TRIO_POOL}
#: Pool workers that an earlier test left in the middle of a job.
_overdue: "weakref.WeakSet[threading.Thread]" = weakref.WeakSet()


class ThreadState(enum.Enum):
    """How a thread stands."""

    #: Running, sleeping, or in a wait that ends by itself.
    BUSY = enum.auto()
    #: In a job, and waiting without a timeout for another thread.
    PARKED = enum.auto()
    #: Finished, or a pool's worker with no job.
    IDLE = enum.auto()


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def state_at(frame: FrameType | None) -> ThreadState:
    """Return how a thread stands whose innermost frame is `frame`."""
    if frame is None:
        return ThreadState.IDLE
    innermost = frame
    while frame.f_back is not None and _module(frame) in _WAITING_MODULES:
        frame = frame.f_back
    where = (_module(frame), frame.f_code.co_name)
    name = innermost.f_code.co_qualname if _module(innermost) == "threading" else ""
    is_unwoken = name == "Condition.wait" and not is_notified(innermost)
    # anyio's worker also calls a job from there, which has no frame if it is a C function.
    if where == ("anyio._backends._asyncio", "run"):
        return ThreadState.IDLE if is_unwoken else ThreadState.BUSY
    if where in idle_functions:
        return ThreadState.BUSY if where == _TRIO_POOL and has_trio_job(frame) else ThreadState.IDLE
    if where in _TRIO_POLLS or where[0] == "trio._core._io_kqueue":
        return ThreadState.IDLE  # guest mode's own wait for I/O
    if where == ("trio._threads", "_send_message_to_trio"):
        return ThreadState.PARKED
    if name in _JOINS or is_unwoken:
        timeout = innermost.f_locals.get("timeout")
        if timeout is None or timeout < 0:
            return ThreadState.PARKED
    return ThreadState.BUSY


def states(threads: Iterable[threading.Thread]) -> dict[threading.Thread, ThreadState]:
    """Return how each of `threads` stands now."""
    with collector_paused:  # reading a frame's locals allocates too
        frames = current_frames()
        return {thread: state_at(frames.get(thread.ident or 0)) for thread in threads}


def is_pool_worker(thread: threading.Thread) -> bool:
    """Tell whether `thread` belongs to a pool that a loop library or the kit keeps for reuse."""
    return (
        thread.name.startswith(_POOL_NAMES) or is_trio_worker(thread) or is_asgiref_worker(thread)
    )


def is_free_worker(thread: threading.Thread) -> bool:
    """Tell whether `thread` is such a worker, and no earlier test left it in a job."""
    return is_pool_worker(thread) and thread not in _overdue


class NewThreads:
    """The threads that began, or left a pool's idle list, after this object was made."""

    def __init__(self) -> None:
        executor_jobs.start_tracking()
        self._began = now()
        self._before = set(threading.enumerate())
        if len(self._before) > 1:
            for thread, state in states(self._before - {threading.current_thread()}).items():
                if state is ThreadState.IDLE:
                    _overdue.discard(thread)
                # A worker that looks busy may be on its way back to its pool.
                if is_free_worker(thread) or state is ThreadState.IDLE:
                    self._before.remove(thread)

    def __contains__(self, thread: threading.Thread | None) -> bool:
        return thread is not None and thread not in self._before

    def have_queued_jobs(self) -> bool:
        """Tell whether a new job has yet to be picked up by a worker."""
        return executor_jobs.any_waiting(self._began)

    def give_up(self) -> None:
        """Keep later tests from waiting for the jobs that are still running."""
        _overdue.update(self.busy())

    def alive(self) -> list[threading.Thread]:
        """Return those that still run."""
        me = threading.current_thread()
        return [
            thread
            for thread in threading.enumerate()
            if thread is not me and thread in self and not thread.name.startswith("Dummy-")
        ]

    def busy(self) -> list[threading.Thread]:
        """Return those that may finish something with no help from this thread."""
        alive = self.alive()
        return [each for each, state in states(alive).items() if state is ThreadState.BUSY]
