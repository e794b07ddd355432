"""What the kit needs from asyncio, and from anyio on asyncio, that has no public name.

tests/core/test_private_apis.py pins each of these, so a release that moves one fails there first.
On a user's Python, a name that is missing costs only the check that needs it, with a warning.
"""

import asyncio
import contextlib
import contextvars
import functools
import heapq
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from asynctest_kit.fallbacks import has_names

#: The classes in C and in Python. nest_asyncio, for one, puts the second in place of the first.
FUTURE_TYPES: tuple[type[Any], ...] = (
    asyncio.Future,
    getattr(asyncio.futures, "_PyFuture", asyncio.Future),
)
#: From Python 3.14, the done-callback that shield() leaves on its work when it is cancelled.
SHIELD_LOGGER = (asyncio.tasks, "_log_on_exception")

_TaskGroup = asyncio.TaskGroup
_ANYIO = "anyio._backends._asyncio"

_SHOWS_ERRORS = has_names(
    asyncio.Future,
    "asyncio.Future",
    "_log_traceback _exception",
    "a failed task or future fails no test while it is still referenced",
)
_SHOWS_GROUP_ERRORS = has_names(
    _TaskGroup(),
    "asyncio.TaskGroup",
    "_exiting _errors _parent_task",
    "a crash in a task group that is still open shows only when the group is left",
)
_HIDES_TASKS = has_names(
    asyncio,
    "asyncio",
    "_register_task _unregister_task",
    "a tearDown that waits for all_tasks() also waits for the test's own task",
)

# The public name warns from Python 3.14, and policies are due to go in 3.16.
_get_policy = getattr(
    asyncio.events, "_get_event_loop_policy", getattr(asyncio, "get_event_loop_policy", None)
) or (lambda: None)

# From Python 3.14 a future also holds the tasks that await it.
_forget_waiting_task = getattr(asyncio, "future_discard_from_awaited_by", lambda *both: None)

running_asyncio_loop: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop

#: Show a task in asyncio.all_tasks(), or hide it.
list_task: Callable[[Any], object] = asyncio._register_task if _HIDES_TASKS else id
unlist_task: Callable[[Any], object] = asyncio._unregister_task if _HIDES_TASKS else id


def has_ready_callbacks(loop: Any) -> bool | None:
    """Tell whether an asyncio loop has callbacks queued. None means that it can't be known."""
    ready = getattr(loop, "_ready", None)
    if ready and hasattr(loop, "_proactor"):
        # Windows' loop cancels the read of its wake-up socket after each run, which queues this.
        own = getattr(loop, "_loop_self_reading", None)
        return any(all(each != own for each in _callbacks_of(handle)) for handle in tuple(ready))
    return None if ready is None else bool(ready)


def _callbacks_of(handle: Any) -> tuple[Any, ...]:
    # Each observer of steps puts the callback first among its own arguments. There may be two.
    return handle._callback, *(handle._args or ())[:2]


def is_at_rest(loop: Any) -> bool:
    """Tell whether an asyncio loop surely has no callback, timer or file to attend to."""
    try:
        if loop._ready or loop._scheduled:
            return False
        # A thread's call is among the ready ones before it writes to the wake-up socket.
        wakes_only = loop._ssock is not None and not getattr(loop, "_signal_handlers", None)
        return len(loop._selector._fd_to_key) <= wakes_only
    except AttributeError:  # uvloop, or Windows' proactor loop
        return False


def may_have_generators(loop: Any) -> bool:
    """Tell whether an async generator may be open on an asyncio loop."""
    return bool(getattr(loop, "_asyncgens", True))


def has_unretrieved_error(future: "asyncio.Future[Any]") -> bool:
    """Tell whether `future` failed and nobody has looked, without looking."""
    return _SHOWS_ERRORS and future._log_traceback


def peek_error(future: Any) -> BaseException:
    """Return the error of a failed future, which stays unretrieved."""
    return future._exception  # type: ignore[no-any-return]


def dismiss_closing_error(protocol: Any) -> None:
    """Do for a stream what asyncio does as it is freed: nobody has to call wait_closed()."""
    closed = getattr(protocol, "_closed", None)
    if isinstance(closed, FUTURE_TYPES) and closed.done() and not closed.cancelled():
        closed.exception()


def is_from_anyio(cancellation: asyncio.CancelledError) -> bool:
    """Tell whether an anyio cancel scope sent `cancellation`."""
    backend = sys.modules.get(_ANYIO)
    return backend is not None and bool(backend.is_anyio_cancellation(cancellation))


def silence_pending_warning(task: "asyncio.Task[Any]") -> None:
    """Keep asyncio from logging, in some later test, that `task` never finished."""
    if hasattr(task, "_log_destroy_pending"):
        task._log_destroy_pending = False


def has_default_policy() -> bool:
    """Tell whether asyncio's event loop policy is still its own for Unix."""
    if (policy := _get_policy()) is None:
        return sys.platform != "win32"
    return type(policy).__module__ == "asyncio.unix_events"


def remember_current_loop() -> Callable[[], None]:
    """Return a function that puts back this thread's current asyncio loop, or its lack of one.

    The public getter would create a loop, and set_event_loop(None) would stop it doing so later.
    """
    local: Any = getattr(policy := _get_policy(), "_local", None)
    if not hasattr(local, "_loop"):
        current = None
        if policy is None:  # then the getter creates none
            with contextlib.suppress(RuntimeError):
                current = asyncio.get_event_loop()
        return functools.partial(asyncio.set_event_loop, current)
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


def task_group_types() -> list[type]:
    """Return asyncio's class of task groups, and anyio's if that is loaded."""
    anyios = getattr(sys.modules.get(_ANYIO), "TaskGroup", None)
    return [_TaskGroup] if anyios is None else [_TaskGroup, anyios]


def errors_held_by(group: Any) -> list[BaseException]:
    """Return the errors that a task group will raise when it is left, if it is still open."""
    if isinstance(group, _TaskGroup):
        is_open = _SHOWS_GROUP_ERRORS and not vars(group)["_exiting"]
        return list(vars(group)["_errors"]) if is_open else []
    return list(getattr(group, "_exceptions", ())) if group.cancel_scope._active else []


def _owners_of_callbacks(future: Any) -> Iterator[Any]:
    effect = "a test's task in a task group of its class is cancelled with the test"
    callbacks = has_names(future, "asyncio.Future", "_callbacks", effect) and future._callbacks
    return (getattr(callback, "__self__", None) for callback, _ in callbacks or ())


def parent_of(task: Any) -> Any:
    """Return the task that holds open the task group, asyncio's or anyio's, that `task` is in."""
    for group in _owners_of_callbacks(task):
        if isinstance(group, _TaskGroup):
            return vars(group).get("_parent_task")
    state = getattr(sys.modules.get(_ANYIO), "_task_states", {}).get(task)
    scope = state and state.cancel_scope
    while scope is not None and scope._host_task is task:
        scope = scope._parent_scope
    return scope and scope._host_task


def end_without_running(task: Any) -> None:
    """Mark `task` as cancelled at once, so that its coroutine is never resumed.

    Its done-callbacks still run, and anyio stops its worker threads in one. A step that is queued
    already can't be taken back: it fails with an error that `is_refused_step` knows.
    """
    silence_pending_warning(task)
    _as_plain_future(task).cancel(task)


def _as_plain_future(task: Any) -> Any:
    """Part `task` from what it waits for. Return the base class, whose methods can end it."""
    if (waiter := getattr(task, "_fut_waiter", None)) is not None:
        for callback, _ in list(getattr(waiter, "_callbacks", None) or ()):
            if getattr(callback, "__self__", None) is task:
                waiter.remove_done_callback(callback)
        _forget_waiting_task(waiter, task)
    return next(kind for kind in FUTURE_TYPES if isinstance(task, kind))


def end_while_waiting(task: Any) -> bool:
    """End `task` at once, as if it had returned, unless something waits for that."""
    if getattr(task, "_callbacks", True) or getattr(task, "_must_cancel", True):
        return False
    _as_plain_future(task).set_result(task, None)
    task.get_coro().close()
    return True


def is_refused_step(error: BaseException) -> bool:
    """Tell whether `error` is asyncio's refusal to step a task that is done."""
    return isinstance(error, asyncio.InvalidStateError) and "step(): already done" in str(error)


def callback_context(handle: object) -> "contextvars.Context | None":
    """Return the context in which a callback ran. uvloop shows it from Python 3.12 only."""
    getter = getattr(handle, "get_context", None)
    return getter() if getter else getattr(handle, "_context", None)


def live_timers(loop: Any, in_order: Callable[[Any], Iterable[Any]]) -> Iterator[Any]:
    """Yield the timers of a stock loop that are not cancelled. `in_order` sorts their heap."""
    return (timer for timer in in_order(loop._scheduled) if not timer.cancelled())


def move_timers(loop: Any, times: Iterable[tuple[Any, float]]) -> None:
    """Give each of these timers another time."""
    for timer, when in times:
        timer._when = when
    heapq.heapify(loop._scheduled)


def ready_tasks(loop: Any) -> Iterator[Any]:
    """Yield the tasks that will take a step in a stock loop's next round."""
    for handle in tuple(loop._ready):
        for callback in _callbacks_of(handle):
            if isinstance(task := getattr(callback, "__self__", None), asyncio.Task):
                yield task
                break


def task_waiting_for(future: Any) -> Any:
    """Return a task that is waiting for `future`, or None."""
    return next(
        (each for each in _owners_of_callbacks(future) if isinstance(each, asyncio.Task)), None
    )


def queue_handle(loop: Any, handle: asyncio.Handle) -> None:
    """Add a callback that has its handle already to a stock loop's next round."""
    loop._ready.append(handle)


def is_wake_up(loop: Any, descriptor: int) -> bool:
    """Tell whether `descriptor` is the one through which other threads wake a stock loop."""
    return loop._ssock is not None and loop._ssock.fileno() == descriptor


def has_several_workers(executor: Any) -> bool:
    """Tell whether the jobs of `executor`, or of the default one, can overtake each other."""
    return getattr(executor, "_max_workers", 2) > 1
