"""Everything the loop layer needs that Python, asyncio and trio offer no public name for.

tests/loop/test_private.py pins each of these, so a release that moves one fails there first.
"""

import _signal  # type: ignore[import-not-found]
import asyncio
import contextvars
import functools
import gc
import math
import socket
import sys
import warnings
from collections.abc import Callable, Container
from types import FrameType
from typing import Any

from asynctest_kit.loop.patching import replace

UNAWAITED_HOOK = (warnings, "_warn_unawaited_coroutine")

#: The classes in C and in Python. nest_asyncio, for one, puts the second in place of the first.
FUTURE_TYPES: tuple[type[Any], ...] = (asyncio.Future, vars(asyncio.futures)["_PyFuture"])

_TaskGroup = asyncio.TaskGroup

_get_policy = getattr(asyncio.events, "_get_event_loop_policy", asyncio.get_event_loop_policy)

running_asyncio_loop: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop

#: As signal.getsignal and signal.signal, but far quicker, and out of reach of a test's mocks.
signal_handler: Callable[[int], object] = _signal.getsignal
set_signal_handler: Callable[[int, object], object] = _signal.signal

#: Show a task in asyncio.all_tasks(), or hide it.
list_task: Callable[[Any], None] = asyncio._register_task
unlist_task: Callable[[Any], None] = asyncio._unregister_task


def has_ready_callbacks(loop: Any) -> bool | None:
    """Tell whether an asyncio loop has callbacks queued. None means that it can't be known."""
    ready = getattr(loop, "_ready", None)
    return None if ready is None else bool(ready)


def is_at_rest(loop: Any) -> bool:
    """Tell whether an asyncio loop surely has no callback, timer or file to attend to."""
    files = getattr(getattr(loop, "_selector", None), "_fd_to_key", None)
    return files is not None and not (files or loop._ready or loop._scheduled)


def may_have_generators(loop: Any) -> bool:
    """Tell whether an async generator may be open on an asyncio loop."""
    return bool(getattr(loop, "_asyncgens", True))


def has_unretrieved_error(future: "asyncio.Future[Any]") -> bool:
    """Tell whether `future` failed and nobody has looked, without looking."""
    return future._log_traceback


def peek_error(future: Any) -> BaseException:
    """Return the error of a failed future, which stays unretrieved."""
    return future._exception  # type: ignore[no-any-return]


def dismiss_closing_error(protocol: Any) -> None:
    """Do for a stream what asyncio does as it is freed: nobody has to call wait_closed()."""
    if protocol._closed.done() and not protocol._closed.cancelled():
        protocol._closed.exception()


def task_group_types() -> list[type]:
    """Return the classes of task groups that are loaded."""
    types: list[type] = [_TaskGroup]
    for module, name in ("anyio._backends._asyncio", "TaskGroup"), ("trio", "Nursery"):
        if module in sys.modules and (found := getattr(sys.modules[module], name, None)):
            types.append(found)
    return types


def errors_held_by(group: Any) -> list[BaseException]:
    """Return the errors that a task group will raise when it is left, if it is still open."""
    if isinstance(group, _TaskGroup):
        return [] if vars(group)["_exiting"] else list(vars(group)["_errors"])
    if hasattr(group, "parent_task"):
        return list(group._pending_excs) if group._nested_child_running else []
    return list(getattr(group, "_exceptions", ())) if group.cancel_scope._active else []


def is_from_anyio(cancellation: asyncio.CancelledError) -> bool:
    """Tell whether an anyio cancel scope sent `cancellation`."""
    backend = sys.modules.get("anyio._backends._asyncio")
    return backend is not None and bool(backend.is_anyio_cancellation(cancellation))


def silence_pending_warning(task: "asyncio.Task[Any]") -> None:
    """Keep asyncio from logging, in some later test, that `task` never finished."""
    task._log_destroy_pending = False  # type: ignore[attr-defined]


def task_context(task: Any) -> contextvars.Context | None:
    """Return the context that an asyncio or trio task runs in."""
    # asyncio's Task.get_context() arrives with Python 3.12.
    held = [task.context] if hasattr(task, "context") else gc.get_referents(task)
    return next((each for each in held if isinstance(each, contextvars.Context)), None)


def has_default_policy() -> bool:
    """Tell whether asyncio's event loop policy is still its own for Unix."""
    return type(_get_policy()).__module__ == "asyncio.unix_events"


def remember_current_loop() -> Callable[[], None]:
    """Return a function that puts back this thread's current asyncio loop, or its lack of one.

    The public getter would create a loop, and set_event_loop(None) would stop it doing so later.
    """
    local: Any = getattr(_get_policy(), "_local", None)
    if local is None:
        return functools.partial(asyncio.set_event_loop, None)
    loop, was_set = local._loop, getattr(local, "_set_called", False)

    def restore() -> None:
        local._loop, local._set_called = loop, was_set

    return restore


def next_timer(loop: Any) -> float:
    """Return when a stock asyncio loop's first timer is due; select() is told a day at most."""
    return float(loop._scheduled[0].when()) if loop._scheduled else math.inf


def fit_clock_resolution(loop: Any) -> None:
    """Keep due timers firing once loop time is too large for a float to hold nanoseconds."""
    loop._clock_resolution = max(1e-9, math.ulp(loop.time()))


def trio_waits_for_idle(root_task: Any) -> bool:
    """Tell whether a task is in trio.testing.wait_all_tasks_blocked()."""
    return bool(root_task._runner.waiting_for_idle)


def end_guest_run(step: Any) -> None:
    """Free this thread of the trio guest run that `step` belongs to, which can't end by itself."""
    with warnings.catch_warnings(action="ignore"):
        step.__self__.unrolled_run_gen.close()


def is_notified(wait_frame: FrameType) -> bool:
    """Tell whether a thread in Condition.wait() is free to go on, though it may not have yet."""
    held = wait_frame.f_locals
    return held.get("waiter") not in held["self"]._waiters


def has_trio_job(work_frame: FrameType) -> bool:
    """Tell whether the worker of trio's that waits in this frame has been handed a job."""
    return work_frame.f_locals["self"]._job is not None


def is_trio_worker(thread: object) -> bool:
    """Tell whether `thread` is from trio's cache, which renames its threads for each job."""
    return getattr(getattr(thread, "_target", None), "__module__", "") == "trio._core._thread_cache"


def show_trio_socket_calls(names: Container[str]) -> Callable[[], None]:
    """Until undone, have trio look these methods up on socket.socket; it bound them at import."""
    trio_socket = sys.modules["trio._socket"]._SocketType
    helper = trio_socket._nonblocking_helper

    def late_bound(self: object, wait: object, method: Any, /, *args: Any, **kwargs: Any) -> Any:
        if method.__name__ in names:
            method = getattr(socket.socket, method.__name__)
        return helper(self, wait, method, *args, **kwargs)

    return replace(trio_socket, "_nonblocking_helper", late_bound)


@functools.cache
def _c_function(name: str, *argument_types: str) -> Callable[..., int]:
    import ctypes

    types = (getattr(ctypes, each) for each in argument_types)
    return ctypes.PYFUNCTYPE(ctypes.c_int, *types)((name, ctypes.pythonapi))


def leave_context(context: contextvars.Context) -> bool:
    """Step out of `context` in the middle of its run(), if it is the innermost one.

    A context can't be entered twice. Synchronous test code is inside it when it starts the loop,
    and the test's task needs the very same one for tokens to stay valid.
    """
    if sys.implementation.name != "cpython":
        return False
    try:
        _c_function("PyContext_Exit", "py_object")(context)
    except (RuntimeError, ImportError):
        return False
    return True


def reenter_context(context: contextvars.Context) -> None:
    """Undo `leave_context`."""
    _c_function("PyContext_Enter", "py_object")(context)


def raise_in_thread(thread_id: int, error_type: type[BaseException]) -> None:
    """Have a thread raise at its next bytecode."""
    if sys.implementation.name == "cpython":
        _c_function("PyThreadState_SetAsyncExc", "c_ulong", "py_object")(thread_id, error_type)


def keep_for_ever(abandoned: object) -> None:
    """Never finalise `abandoned`: a coroutine that swallows every exception would spin in it."""
    if sys.implementation.name == "cpython":
        _c_function("Py_IncRef", "py_object")(abandoned)
