"""Leave the process with the right status: never early, and never held up by a leftover."""

import atexit
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

from asynctest_kit.runner import internals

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
    if "multiprocessing" in sys.modules:
        _kill_stuck_processes()
    if "threading" in sys.modules:
        _abandon_stuck_threads()


def _kill_stuck_processes() -> None:
    """multiprocessing joins its children from an atexit function, with no time limit."""
    import multiprocessing.connection
    import threading

    if not (children := multiprocessing.active_children()):
        return
    exiting = threading.Event()
    atexit.register(exiting.set)
    sentinels = [child.sentinel for child in children]

    def kill_after_grace() -> None:
        exiting.wait()
        time.sleep(_GRACE_SECONDS)
        for child, sentinel in zip(children, sentinels, strict=True):
            with suppress(OSError, ValueError):  # it has been joined and closed
                if not multiprocessing.connection.wait([sentinel], 0):
                    sys.stderr.write(f"Killing process {child.name!r}, which is still running.\n")
                    child.kill()

    threading.Thread(target=kill_after_grace, name="asynctest-kit exit", daemon=True).start()


def _abandon_stuck_threads() -> None:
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

    def threads_have_ended() -> bool:
        exiting.set()
        deadline = time.monotonic() + _GRACE_SECONDS
        while (threads := awaited()) and (left := deadline - time.monotonic()) > 0:
            threads[0].join(left)
        frames = sys._current_frames()
        for thread in threads:
            if thread is not helper and thread.ident in frames and sys.stderr:
                stack = "".join(traceback.format_stack(frames[thread.ident], limit=5))
                sys.stderr.write(f"Exiting without thread {thread.name!r}, still at:\n{stack}")
        return not threads

    internals.join_threads_at_exit_if(threads_have_ended)
