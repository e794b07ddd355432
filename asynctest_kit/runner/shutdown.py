"""Leave the process with the right status: never early, and never held up by a leftover."""

import atexit
import gc
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, NoReturn

from asynctest_kit.runner import internals

if TYPE_CHECKING:
    from multiprocessing.process import BaseProcess

_GRACE_SECONDS = 2.0


@contextmanager
def catching_hard_exit(report: Callable[[str], object]) -> Iterator[None]:
    """Make os._exit report an error and fail. Its status 0 would pass for a green run."""
    real_exit, runner = os._exit, os.getpid()

    def guarded_exit(status: int) -> NoReturn:
        try:
            if os.getpid() == runner:  # a forked child may leave as it likes
                stack = "".join(traceback.format_stack(sys._getframe(1), limit=1))
                asked, status = status, 1
                report(f"{stack}os._exit({asked}) ended the run. With -j it would have gone on.\n")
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
    if children:
        _limit_wait_for_processes(children)
    if "threading" in sys.modules:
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


def _limit_wait_for_processes(children: "Sequence[BaseProcess]") -> None:
    """multiprocessing joins its children from an atexit function, with no time limit."""
    import threading

    exiting = threading.Event()
    atexit.register(exiting.set)

    def kill_after_grace() -> None:
        exiting.wait()
        time.sleep(_GRACE_SECONDS)
        _kill(children)

    threading.Thread(target=kill_after_grace, name="asynctest-kit exit", daemon=True).start()


def _limit_wait_for_threads(children: "Sequence[BaseProcess]") -> None:
    import threading

    if threading.active_count() == 1:
        return
    exiting = threading.Event()

    def stop_thread_pools() -> None:
        exiting.wait()
        for hook in internals.thread_exit_hooks():
            hook()

    # Started now, because Python 3.12 starts no thread once it has begun to exit.
    helper = threading.Thread(target=stop_thread_pools, name="asynctest-kit exit", daemon=True)
    helper.start()

    def awaited() -> list[threading.Thread]:
        others = (t for t in threading.enumerate() if t is not threading.main_thread())
        return [thread for thread in others if thread is helper or not thread.daemon]

    def left_after_grace() -> list[threading.Thread]:
        deadline = time.monotonic() + _GRACE_SECONDS
        while (threads := awaited()) and (left := deadline - time.monotonic()) > 0:
            threads[0].join(left)
        return threads

    def threads_have_ended() -> bool:
        exiting.set()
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

    internals.join_threads_at_exit_if(threads_have_ended)
