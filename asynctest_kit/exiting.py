"""The exit of the process: last work, and a limit on the wait for what tests left running.

Python joins every thread before it runs atexit functions, and with no time limit. So this wraps
the private `threading._shutdown`, and reads `threading._threading_atexits`.
"""

import _thread
import atexit
import functools
import gc
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from asynctest_kit.fallbacks import has_names, warn_once

if TYPE_CHECKING:
    from multiprocessing.process import BaseProcess

_GRACE_SECONDS = 2.0

_last_work: list[Callable[[], object]] = []
_can_join: list[Callable[[], bool]] = []


def before_threads_are_joined(work: Callable[[], object]) -> None:
    """Call `work` as the process exits, while the thread pools still take jobs."""
    _hook_shutdown()
    _last_work.append(work)


@functools.cache
def _hook_shutdown() -> None:
    import threading

    own: Any = threading
    effect = "the process waits without a limit for threads that tests left running"
    if not has_names(own, "threading", "_shutdown _threading_atexits", effect):
        atexit.register(_do_last_work)
        return
    join_all = own._shutdown
    gave_up = False

    def shut_down() -> None:
        nonlocal gave_up
        _do_last_work()
        if gave_up:  # from Python 3.15, after the atexit functions, for as long as a thread is left
            gave_up = False
            if not _go_on_without_threads():
                warn_once("this Python waits for every thread at exit, and can't fork", effect)
                join_all()
        elif not _can_join or _can_join[-1]():
            join_all()
        else:
            gave_up = True

    own._shutdown = shut_down


def _go_on_without_threads() -> bool:
    """Leave the rest of the exit to a fork, which has no other threads. Tell whether it could.

    Only the interpreter knows the exit status by now, so this process takes it from the fork.
    """
    try:
        with warnings.catch_warnings(action="ignore"):  # of a fork beside threads
            child = os.fork()
    except (AttributeError, OSError, RuntimeError):
        return False
    if child:
        status = 1
        try:
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        finally:
            os._exit(status if status >= 0 else 128 - status)
    return True


def _do_last_work() -> None:
    while _last_work:
        _last_work.pop()()


def _stop_thread_pools() -> None:
    hooks = sys.modules["threading"]._threading_atexits
    while hooks:  # taken off the list, as Python would call them again
        hooks.pop()()


def limit_waits_at_exit() -> None:
    """Limit the interpreter's wait for the threads and processes that tests left running.

    The rest of its exit is the usual one, so callers' `finally` blocks, coverage and atexit
    functions all do their work, and the exit status is whatever the program made it.
    """
    if "threading" in sys.modules:  # multiprocessing imports it too
        _limit_waits()


def _kill(children: "Sequence[BaseProcess]") -> bool:
    """Kill those that still run, and tell whether there were any."""
    from multiprocessing.connection import wait

    killed = False
    for child in children:
        with suppress(OSError, ValueError):  # it has been joined and closed
            if not wait([child.sentinel], 0):
                sys.stderr.write(f"Killing process {child.name!r}, which is still running.\n")
                child.kill()
                killed = True
    return killed


class _Helper:
    """A thread that does `work` at exit. It starts now, as Python 3.12 starts none then.

    It is unknown to `threading`, so that later tests which count their threads don't see it.
    """

    def __init__(self, work: Callable[[], object]) -> None:
        self._go, self._working = _thread.allocate_lock(), _thread.allocate_lock()
        self._go.acquire()
        self._working.acquire()
        _thread.start_new_thread(self._run, (work,))

    def _run(self, work: Callable[[], object]) -> None:
        try:
            self._go.acquire()
            work()
        finally:
            self._working.release()

    def begin(self) -> None:
        """Let it do its work."""
        with suppress(RuntimeError):  # a second time
            self._go.release()

    def has_ended(self, wait: float) -> bool:
        """Tell whether the work is done, or is within that many seconds."""
        if ended := self._working.acquire(timeout=max(0.0, wait)):
            self._working.release()
        return ended


def _limit_waits() -> None:
    import threading

    children: list[BaseProcess] = []

    def kill_after_grace() -> None:
        time.sleep(_GRACE_SECONDS)
        _kill(children)

    pool_stopper, killer = _Helper(_stop_thread_pools), _Helper(kill_after_grace)

    def awaited() -> list[threading.Thread]:
        others = (t for t in threading.enumerate() if t is not threading.main_thread())
        return [thread for thread in others if not thread.daemon]

    def left_after_grace() -> list[threading.Thread]:
        deadline = time.monotonic() + _GRACE_SECONDS
        while (threads := awaited()) and (left := deadline - time.monotonic()) > 0:
            threads[0].join(left)
        return threads

    def threads_have_ended() -> bool:
        if multiprocessing := sys.modules.get("multiprocessing"):
            children.extend(multiprocessing.active_children())  # later tests may have added some
        pool_stopper.begin()
        # A process pool's thread ends with its processes. Woken any later, it could be frozen
        # by the interpreter's exit while it holds a lock that the exit needs.
        if (threads := left_after_grace()) and children and _kill(children):
            threads = left_after_grace()
        if children:  # multiprocessing joins them from an atexit function, with no time limit
            killer.begin()
        if threads:
            gc.disable()  # in Python 3.11, a collection during this call can deadlock
        frames = sys._current_frames() if threads else {}
        for thread in threads:
            if thread.ident in frames and sys.stderr:
                stack = "".join(traceback.format_stack(frames[thread.ident], limit=5))
                sys.stderr.write(f"Exiting without thread {thread.name!r}, still at:\n{stack}")
        return not threads and pool_stopper.has_ended(_GRACE_SECONDS)

    _hook_shutdown()
    _can_join.append(threads_have_ended)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_can_join.clear)  # its helper is not in the child
