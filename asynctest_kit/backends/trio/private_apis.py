"""What the kit needs from trio that has no public name.

tests/core/test_private_apis.py pins each of these, so a release that moves one fails there first.
"""

import socket
import sys
import warnings
from collections.abc import Callable, Container
from typing import Any

import outcome

from asynctest_kit.patches.replacing import replace


def trio_waits_for_idle(root_task: Any) -> bool:
    """Tell whether a task is in trio.testing.wait_all_tasks_blocked()."""
    return bool(root_task._runner.waiting_for_idle)


def end_guest_run(step: Any) -> None:
    """Free this thread of the trio guest run that `step` belongs to, which can't end by itself."""
    with warnings.catch_warnings(action="ignore"):
        step.__self__.unrolled_run_gen.close()


def show_trio_socket_calls(names: Container[str]) -> Callable[[], None]:
    """Until undone, have trio look these methods up on socket.socket; it bound them at import."""
    trio_socket = sys.modules["trio._socket"]._SocketType
    helper = trio_socket._nonblocking_helper

    def late_bound(self: object, wait: object, method: Any, /, *args: Any, **kwargs: Any) -> Any:
        if method.__name__ in names:
            method = getattr(socket.socket, method.__name__)
        return helper(self, wait, method, *args, **kwargs)

    return replace(trio_socket, "_nonblocking_helper", late_bound)


def errors_held_by(nursery: Any) -> list[BaseException]:
    """Return the errors that a nursery will raise when it is left, if it is still open."""
    return list(nursery._pending_excs) if nursery._nested_child_running else []


#: What ties a guest run to its thread: trio's runner, and Python's hooks for async generators.
ThreadState = tuple[Any, tuple[Any, ...]]


def swap_thread_state(new: ThreadState) -> ThreadState:
    """Make another guest run this thread's own, or none. Return what was there."""
    run = sys.modules["trio._core._run"].GLOBAL_RUN_CONTEXT
    old = getattr(run, "runner", None), tuple(sys.get_asyncgen_hooks())
    if new[0] is not None:
        run.runner = new[0]
    elif old[0] is not None:
        del run.runner
    sys.set_asyncgen_hooks(*new[1])
    return old


def replace_coroutine(task: Any, started: Any) -> None:
    """Have trio resume the coroutine `started` in place of the task's own, from now on."""
    task.coro = started
    if task._next_send_fn is not None:  # it is about to run
        task._next_send_fn, task._next_send = started.send, outcome.Value(None)


def watched_descriptors(root_task: Any) -> dict[int, object]:
    """Return the descriptors that tasks wait for, each with an object that is new for each wait."""
    runner = root_task._runner
    waiting = {}
    for key, entry in getattr(runner.io_manager, "_registered", {}).items():
        if isinstance(key, tuple):  # kqueue has (descriptor, filter) and a task
            descriptor, task = key[0], entry
        else:
            descriptor, task = key, entry.read_task or entry.write_task
        if task is not None:
            waiting[descriptor] = getattr(task, "_abort_func", task)
    waiting.pop(runner.entry_queue.wakeup.wakeup_sock.fileno(), None)
    return waiting
