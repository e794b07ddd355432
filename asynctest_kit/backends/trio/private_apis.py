"""What the kit needs from trio that has no public name.

tests/core/test_private_apis.py pins each of these, so a release that moves one fails there first.
"""

import functools
import inspect
import random
import socket
import sys
import warnings
from collections.abc import Callable, Container, Iterable, Iterator
from importlib import import_module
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
    trio_socket = import_module("trio._socket")._SocketType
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
    run = import_module("trio._core._run").GLOBAL_RUN_CONTEXT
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
    manager = runner.io_manager
    waits = getattr(manager, "_afd_waiters", None) or getattr(manager, "_registered", {})
    for key, entry in waits.items():
        if isinstance(key, tuple):  # kqueue has (descriptor, filter) and a task
            descriptor, task = key[0], entry
        elif not isinstance(key, int):  # Windows has a socket's handle, as a pointer of cffi's
            number = import_module("trio._core._windows_cffi").ffi.cast("uintptr_t", key)
            descriptor, task = int(number), entry.read_task or entry.write_task
        else:
            descriptor, task = key, entry.read_task or entry.write_task
        if task is not None:
            waiting[descriptor] = getattr(task, "_abort_func", task)
    waiting.pop(runner.entry_queue.wakeup.wakeup_sock.fileno(), None)
    return waiting


def order_batches_with(source: random.Random) -> list[Callable[[], None]]:
    """Until undone, have trio sort each batch by age, and pass it to `source.shuffle`."""
    run = import_module("trio._core._run")
    return [replace(run, "_ALLOW_DETERMINISTIC_SCHEDULING", True), replace(run, "_r", source)]


def wrap_sleeps(wrapper: Callable[..., Any]) -> Callable[[], None]:
    """Until undone, have trio.sleep call `wrapper(sleep_until, deadline)`."""
    module = import_module("trio._timeouts")
    return replace(module, "sleep_until", functools.partial(wrapper, module.sleep_until))


def wrap_calls_from_threads(wrapper: Callable[..., None]) -> Callable[[], None]:
    """Until undone, have `run_sync_soon` call `wrapper(run_sync_soon, token, ...)`."""
    token_type = import_module("trio.lowlevel").TrioToken
    send = token_type.run_sync_soon
    return replace(token_type, "run_sync_soon", lambda *args, **kw: wrapper(send, *args, **kw))


def is_trios_own(task: Any) -> bool:
    """Tell whether `task` is one of those that every run has."""
    return task.name in ("<init>", "<TrioToken.run_sync_soon task>")


def runnable_tasks(root_task: Any) -> list[Any]:
    """Return the tasks of the next batch so far."""
    return list(root_task._runner.runq)


def deadlines(root_task: Any, in_order: Callable[[Any], Iterable[Any]]) -> Iterator[Any]:
    """Yield each deadline with its cancel scope. `in_order` sorts their heap."""
    for when, _, scope in in_order(root_task._runner.deadlines._heap):
        if when == scope._registered_deadline:
            yield when, scope


def task_under(scope: Any) -> tuple[Any, bool]:
    """Return a task that `scope` would cancel, and whether the scope is just that task's sleep."""
    status = scope._cancel_status
    while status is not None and not status._tasks:
        status = next(iter(status._children), None)
    task = None if status is None else min(status._tasks, key=lambda each: each._counter)
    frames = () if task is None else task.iter_await_frames()
    is_asleep = any(frame.f_code.co_name == "sleep_until" for frame, _ in frames)
    return task, is_asleep and status is scope._cancel_status


def task_waiting_for_thread(callback: Any) -> tuple[Any, int]:
    """Return the task, and its age, whose `to_thread.run_sync` this callback ends, if it does."""
    if getattr(callback, "__name__", "") != "report_back_in_trio_thread_fn":
        return None, 0
    task = inspect.getclosurevars(callback).nonlocals["task_register"][0]
    return task, getattr(task, "_counter", 0)
