"""What the kit needs from the interpreter and from thread pools that has no public name.

tests/core/test_private_apis.py pins each of these, so a release that moves one fails there first.
"""

import _signal  # type: ignore[import-not-found]
import contextvars
import functools
import sys
import warnings
from collections.abc import Callable
from types import FrameType

UNAWAITED_HOOK = (warnings, "_warn_unawaited_coroutine")

#: As signal.getsignal and signal.signal, but far quicker, and out of reach of a test's mocks.
signal_handler: Callable[[int], object] = _signal.getsignal
set_signal_handler: Callable[[int, object], object] = _signal.signal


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


def is_asgiref_worker(thread: object) -> bool:
    """Tell whether `thread` is the one that asgiref keeps for all of a process's sync_to_async."""
    bridge = getattr(sys.modules.get("asgiref.sync"), "SyncToAsync", None)
    return bridge is not None and thread in bridge.single_thread_executor._threads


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
