"""What the kit needs from the interpreter and from thread pools that has no public name.

tests/core/test_private_apis.py pins each of these, so a release that moves one fails there first.
"""

import contextlib
import contextvars
import functools
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any

from asynctest_kit.fallbacks import has_names, warn_once

UNAWAITED_HOOK = (warnings, "_warn_unawaited_coroutine")
#: The attribute that holds an asyncio task's coroutine. On a task that is still being made, as one
#: may be during a collection, `get_coro()` crashes Python 3.11.
TASK_COROUTINE = "_coro"

_signal: Any = sys.modules.get("_signal", signal)
#: As signal.getsignal and signal.signal, but far quicker, and out of reach of a test's mocks.
signal_handler: Callable[[int], object] = _signal.getsignal
set_signal_handler: Callable[[int, object], object] = _signal.signal

_SHOWS_WAITERS = has_names(
    threading.Condition(),
    "threading.Condition",
    "_waiters",
    "a test doesn't wait at its end for a thread that has just been woken",
)
#: With -X context_aware_warnings, as on a free-threaded Python, what catch_warnings() changes.
_warnings_state: "contextvars.ContextVar[object] | None" = (
    getattr(warnings, "_warnings_context", None)
    if getattr(sys.flags, "context_aware_warnings", False)
    else None
)
_kept: list[object] = []


@functools.cache
def has_unawaited_hook() -> bool:
    """Tell whether Python calls `UNAWAITED_HOOK` as it frees a coroutine that never ran."""

    async def forgotten() -> None:
        pass

    calls: list[None] = []
    if (hook := getattr(*UNAWAITED_HOOK, None)) is not None:
        setattr(*UNAWAITED_HOOK, lambda coroutine: calls.append(None))
        try:
            _ = forgotten()
            del _
        finally:
            setattr(*UNAWAITED_HOOK, hook)
    if not calls:
        warn_once(
            "this Python doesn't call warnings._warn_unawaited_coroutine",
            "a coroutine that is dropped without an await fails no test",
        )
    return bool(calls)


def is_expected_warning(category: type[Warning]) -> bool:
    """Tell whether the innermost `pytest.warns` or `assertWarns` block names `category`."""
    if _warnings_state is None:
        log = getattr(getattr(warnings, "_showwarnmsg_impl", None), "__self__", None)
    else:
        log = getattr(_warnings_state.get(None), "log", None)
    for holder in gc.get_referrers(log) if type(log) is list else ():
        names = holder if type(holder) is dict else getattr(holder, "__dict__", {})
        if names.get("_list") is log or names.get("warnings") is log:
            expected = names.get("expected_warning") or names.get("expected")
            if category in (expected if isinstance(expected, tuple) else (expected,)):
                return True
    return False


def pass_warning_filters_to(context: contextvars.Context) -> None:
    """Give an older context the caller's warning filters, where each context has its own."""
    if _warnings_state is not None and (state := _warnings_state.get(None)) is not None:
        with contextlib.suppress(RuntimeError):  # the caller is in it
            context.run(_warnings_state.set, state)


def runs_without_gil() -> bool:
    """Tell whether threads run at the same time. Importing a C module may turn the GIL on."""
    return not getattr(sys, "_is_gil_enabled", lambda: True)()


def is_notified(wait_frame: FrameType) -> bool:
    """Tell whether a thread in Condition.wait() is free to go on, though it may not have yet."""
    held = wait_frame.f_locals
    return _SHOWS_WAITERS and held.get("waiter") not in held["self"]._waiters


def has_trio_job(work_frame: FrameType) -> bool:
    """Tell whether the worker of trio's that waits in this frame has been handed a job."""
    return getattr(work_frame.f_locals.get("self"), "_job", None) is not None


def is_trio_worker(thread: object) -> bool:
    """Tell whether `thread` is from trio's cache, which renames its threads for each job."""
    return getattr(getattr(thread, "_target", None), "__module__", "") == "trio._core._thread_cache"


def is_asgiref_worker(thread: object) -> bool:
    """Tell whether `thread` is the one that asgiref keeps for all of a process's sync_to_async."""
    bridge = getattr(sys.modules.get("asgiref.sync"), "SyncToAsync", None)
    return bridge is not None and thread in bridge.single_thread_executor._threads


@functools.cache
def _c_function(name: str, argument_types: str, effect: str) -> Callable[..., int] | None:
    """Return a function of CPython's C API. Without it, warn of `effect` and return None."""
    try:
        import ctypes

        types = (getattr(ctypes, each) for each in argument_types.split())
        return ctypes.PYFUNCTYPE(ctypes.c_int, *types)((name, ctypes.pythonapi))
    except (ImportError, AttributeError):
        warn_once(f"this Python can't call {name} through ctypes", effect)
        return None


def _context_function(name: str) -> Callable[..., int] | None:
    effect = "async code that a synchronous test starts gets a copy of the test's context"
    return _c_function(name, "py_object", effect)


def leave_context(context: contextvars.Context) -> bool:
    """Step out of `context` in the middle of its run(), if it is the innermost one.

    A context can't be entered twice. Synchronous test code is inside it when it starts the loop,
    and the test's task needs the very same one for tokens to stay valid.
    """
    if (leave := _context_function("PyContext_Exit")) is None:
        return False
    try:
        leave(context)
    except RuntimeError:
        return False
    return True


def reenter_context(context: contextvars.Context) -> None:
    """Undo `leave_context`."""
    if enter := _context_function("PyContext_Enter"):
        enter(context)


def raise_in_thread(thread_id: int, error_type: type[BaseException]) -> None:
    """Have a thread raise at its next bytecode."""
    effect = "a deadline can't interrupt blocked code that no signal reaches"
    if raise_in := _c_function("PyThreadState_SetAsyncExc", "c_ulong py_object", effect):
        raise_in(thread_id, error_type)


def keep_for_ever(abandoned: object) -> None:
    """Never finalise `abandoned`: a coroutine that swallows every exception would spin in it."""
    _kept.append(abandoned)
    effect = "a task that was abandoned may run again as the process exits"
    if add_reference := _c_function("Py_IncRef", "py_object", effect):
        add_reference(abandoned)
