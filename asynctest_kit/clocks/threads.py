"""The threads that a virtual clock waits for.

Invariants:
- A thread counts if it is newer than the clock, or once it has been seen waiting for work.
- A thread that was just handed work still looks as if it waits. So on Linux the threads are at rest
  only if none could run, and none has run, while their stacks were read.
"""

import fnmatch
import math
import threading
import weakref
from collections.abc import Callable

from asynctest_kit.clocks import linux, private_apis
from asynctest_kit.clocks.connections import ANSWER_WAIT
from asynctest_kit.clocks.thread_waits import Wait, wait_at
from asynctest_kit.introspection import executor_jobs
from asynctest_kit.introspection.real_time import now, sleep
from asynctest_kit.introspection.thread_frames import collector_paused, current_frames
from asynctest_kit.introspection.thread_states import is_free_worker

Thread = threading.Thread

#: Real seconds that a pool gets to start a job. Its workers may all be waiting for the loop.
PICK_UP_WAIT = 0.5

# Real seconds that a running thread gets, once, to reach its wait for work.
_ARRIVAL_WAIT = 0.1
_YIELD = 0.0002
_LOOKS = 3
_FOR_INPUT = (Wait.LISTENING, Wait.SELECTING)
_RUNNERS_OWN = ("pytest_timeout", "pytest_rerunfailures")

# How long each thread had run when a clock was last made, and how it waited.
_last_met: weakref.WeakKeyDictionary[Thread, tuple[int, Wait]] = weakref.WeakKeyDictionary()


class Threads:
    """The other threads of the process. `is_asking` tells whether one expects a server's answer."""

    def __init__(self, sees_kernel: bool, is_asking: Callable[[Thread], bool]) -> None:
        executor_jobs.start_tracking()
        self._sees_kernel = sees_kernel
        self._is_asking = is_asking
        self._began = now()
        self._busy_since: dict[Thread | None, float] = {}
        #: Threads, and patterns of their names.
        self.ignored: list[Thread | str] = []
        #: What the last look found.
        self.waits: dict[Thread, Wait] = {}
        # How each older thread last waited. A pool's worker may be on its way back to the pool.
        self._older: dict[Thread, Wait] = {}
        self._older = self._meet([each for each in _others() if not is_free_worker(each)])

    def _meet(self, older: list[Thread]) -> dict[Thread, Wait]:
        """Return how `older` wait. This is quick for those that have not run since last time."""
        if not self._sees_kernel:
            return _waits(older)
        waits, times, unsure = {}, {}, []
        for thread in older:
            time_run = linux.time_run(thread.native_id or 0)
            time_then, waits[thread] = _last_met.get(thread, (None, Wait.IDLE))
            if time_run != time_then:
                times[thread] = time_run
        for thread, wait in _waits(list(times)).items():
            if wait is Wait.WORKING and waits[thread] is not Wait.WORKING:
                unsure.append(thread)  # it may be on its way to its wait
            waits[thread] = wait
        while unsure and now() - self._began < _ARRIVAL_WAIT:
            sleep(_YIELD)
            running, found = self._look(unsure, set())
            waits.update(found)
            unsure = [t for t in unsure if found[t] is Wait.WORKING and t.native_id in running]
        for thread, time_run in times.items():
            _last_met[thread] = time_run, waits[thread]
        return waits

    def works_for_the_test(self, thread: Thread) -> bool:
        """Tell whether `thread` is new, or is one that does nothing until it is handed work."""
        at_rest = self._older.get(thread, Wait.IDLE) in (Wait.IDLE, Wait.PARKED)
        return at_rest and not _is_foreign(thread) and not self._is_ignored(thread)

    def have_queued_jobs(self, max_age: float = PICK_UP_WAIT) -> bool:
        """Tell whether a new job, of at most that age, has yet to be picked up by a worker."""
        return executor_jobs.any_waiting(max(self._began, now() - max_age))

    def are_all_idle(self) -> bool:
        """Tell whether every other thread, ignored or not, is a pool's worker with no job."""
        if self.have_queued_jobs(math.inf):
            return False
        threads = [each for each in _others() if not _is_runners_own(each)]
        running, waits = self._look(threads, set())
        return not running and all(each is Wait.IDLE for each in waits.values())

    def at_work(self, with_c_threads: bool) -> str:
        """Name a thread that is at work, or give "". C libraries' own threads count if asked."""
        others = _others()
        threads = [each for each in others if not self._is_ignored(each)]
        c_threads: set[int] = set()
        if with_c_threads and self._sees_kernel:
            known = [threading.get_native_id(), *(each.native_id for each in others)]
            c_threads = linux.thread_ids().difference(known)
        running, self.waits = self._look(threads, c_threads)
        holder = ""
        for thread, wait in self.waits.items():
            waiting = wait is not Wait.WORKING
            if waiting and thread in self._older:
                self._older[thread] = wait
            if wait in _FOR_INPUT and self._is_asking(thread):
                waiting = False
            if self._holds(thread, not waiting or thread.native_id in running):
                holder = holder or f"the thread {thread.name!r}"
        if self._holds(None, not running.isdisjoint(c_threads)):
            holder = holder or "a thread of a C library"
        return holder

    def _holds(self, thread: Thread | None, is_busy: bool) -> bool:
        if not is_busy:
            self._busy_since.pop(thread, None)
            return False
        last_wait = Wait.LISTENING if thread is None else self._older.get(thread)
        if last_wait in _FOR_INPUT:  # as good as a server in another process
            return now() - self._busy_since.setdefault(thread, now()) < ANSWER_WAIT
        return last_wait is not Wait.WORKING

    def _look(
        self, threads: list[Thread], c_threads: set[int]
    ) -> tuple[set[int], dict[Thread, Wait]]:
        """Return the ids of the threads that are running, and how each of `threads` waits."""
        if not self._sees_kernel or not (threads or c_threads):
            return set(), _waits(threads)
        counted = (each for each in threads if self._older.get(each) is not Wait.WORKING)
        ids = c_threads.union(each.native_id or 0 for each in counted)
        for look in range(_LOOKS):
            if look:
                sleep(_YIELD)  # most often a worker on its way back to its wait
            before = {each: linux.time_run(each) for each in ids}
            running = set(filter(linux.is_runnable, ids))
            waits = _waits(threads)
            running.update(each for each in ids if linux.time_run(each) != before[each])
            if not running:
                break
        return running, waits

    def _is_ignored(self, thread: Thread) -> bool:
        return any(
            fnmatch.fnmatchcase(thread.name, each) if isinstance(each, str) else each is thread
            for each in self.ignored
        )


def _is_runners_own(thread: Thread) -> bool:
    names = thread.name, private_apis.module_of_target(thread)
    return any(name.startswith(_RUNNERS_OWN) for name in names)


def _is_foreign(thread: Thread) -> bool:
    return thread.name.startswith("Dummy-")


def _others() -> list[Thread]:
    me = threading.get_ident()
    return [each for each in threading.enumerate() if each.ident != me and not _is_foreign(each)]


def _waits(threads: list[Thread]) -> dict[Thread, Wait]:
    if not threads:
        return {}
    with collector_paused:  # reading a frame's locals allocates too
        frames = current_frames()
        # A thread with no ident is being started.
        return {
            each: Wait.WORKING if each.ident is None else wait_at(frames.get(each.ident))
            for each in threads
        }
