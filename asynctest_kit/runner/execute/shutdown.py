"""End the process with the right status, even if tests left threads or processes running."""

import atexit
import gc
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NoReturn

from asynctest_kit.runner.core import private_apis

if TYPE_CHECKING:
    from multiprocessing.process import BaseProcess
    from threading import Thread

_GRACE_SECONDS = 2.0


@contextmanager
def catching_hard_exit(report: Callable[[str, str], object]) -> Iterator[None]:
    """Make os._exit report an error and fail. Its status 0 would pass for a green run."""
    real_exit, runner = os._exit, os.getpid()

    def guarded_exit(status: int) -> NoReturn:
        try:
            if os.getpid() == runner:  # a forked child may leave as it likes
                stack = "".join(traceback.format_stack(sys._getframe(1), limit=1))
                asked, status = status, 1
                report(stack, f"os._exit({asked}) ended the run. With -j it would have gone on.")
        finally:
            real_exit(status)

    os._exit = guarded_exit
    try:
        yield
    finally:
        if os._exit is guarded_exit:
            os._exit = real_exit


def limit_waits_at_exit() -> None:
    """Limit the interpreter's wait for the threads and processes that tests left running.

    The rest of its exit is the usual one, so callers' `finally` blocks, coverage and atexit
    functions all do their work, and the exit status is whatever the program made it.
    """
    multiprocessing = sys.modules.get("multiprocessing")
    children = multiprocessing.active_children() if multiprocessing else []

    def kill_after_grace() -> None:
        time.sleep(_GRACE_SECONDS)
        _kill(children)

    if children:  # multiprocessing joins them from an atexit function, with no time limit
        atexit.register(_start_helper(kill_after_grace)[1])
    if "threading" in sys.modules and sys.modules["threading"].active_count() > 1:
        _limit_wait_for_threads(children)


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


def _start_helper(work: Callable[[], object]) -> "tuple[Thread, Callable[[], None]]":
    """Start a thread now, as Python 3.12 starts none at exit. The function lets it do `work`."""
    import threading

    exiting = threading.Event()
    thread = threading.Thread(
        target=lambda: exiting.wait() and work(), name="asynctest-kit exit", daemon=True
    )
    thread.start()
    return thread, exiting.set


def _limit_wait_for_threads(children: "Sequence[BaseProcess]") -> None:
    import threading

    helper, stop_thread_pools = _start_helper(private_apis.stop_thread_pools)

    def awaited() -> list[threading.Thread]:
        others = (t for t in threading.enumerate() if t is not threading.main_thread())
        return [thread for thread in others if thread is helper or not thread.daemon]

    def left_after_grace() -> list[threading.Thread]:
        deadline = time.monotonic() + _GRACE_SECONDS
        while (threads := awaited()) and (left := deadline - time.monotonic()) > 0:
            threads[0].join(left)
        return threads

    def threads_have_ended() -> bool:
        stop_thread_pools()
        # A process pool's thread ends with its processes. Woken any later, it could be frozen
        # by the interpreter's exit while it holds a lock that the exit needs.
        if (threads := left_after_grace()) and children and _kill(children):
            threads = left_after_grace()
        if threads:
            gc.disable()  # in Python 3.11, a collection during this call can deadlock
        frames = sys._current_frames() if threads else {}
        for thread in threads:
            if thread is not helper and thread.ident in frames and sys.stderr:
                stack = "".join(traceback.format_stack(frames[thread.ident], limit=5))
                sys.stderr.write(f"Exiting without thread {thread.name!r}, still at:\n{stack}")
        return not threads

    private_apis.join_threads_at_exit_if(threads_have_ended)
