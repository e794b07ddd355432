"""Hooks on `concurrent.futures.Future`, which drops an error that nobody asks it for.

They are installed once, and report only to the test that made the future or added the callback.
"""

import functools
import sys
import weakref
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Any

from asynctest_kit.core.running_test import current_test
from asynctest_kit.introspection.code_origin import Origin, origin
from asynctest_kit.patches.replacing import after_each_call, replace

JobFuture = Future[Any]

_SEEN = "_asynctest_kit_seen"
_MADE_IN = "_asynctest_kit_made_in"


def is_seen(future: JobFuture) -> bool:
    """Tell whether anyone has asked for the outcome of `future`, or has given up on it."""
    return _SEEN in vars(future)


def mark_seen(future: JobFuture) -> None:
    """Keep the error of `future` from being reported."""
    vars(future)[_SEEN] = True


def install() -> None:
    """Hook the class."""
    after_each_call(Future, "__init__", _note_maker)
    for name, hook in _HOOKS.items():
        method = getattr(Future, name)
        replace(Future, name, functools.wraps(method)(hook(method)))


def _note_maker(future: JobFuture) -> None:
    # A job that outlasts its test must not fail the next one.
    if (test := current_test()) is not None and test.new_objects is not None:
        vars(future)[_MADE_IN] = weakref.ref(test)


def _calling_package() -> str:
    return str(sys._getframe(2).f_globals.get("__name__")).rpartition(".")[0]


def _noting_failure(set_exception: Callable[..., None]) -> Callable[..., None]:
    def fail(future: JobFuture, exception: BaseException) -> None:
        # Executors and run_coroutine_threadsafe. Other code may use a future as a mere signal.
        is_job = _calling_package() in ("concurrent.futures", "asyncio")
        if is_job and (maker := vars(future).get(_MADE_IN)) and (test := maker()):
            test.failed_jobs.append((future, exception))
        set_exception(future, exception)

    return fail


def _noting_look(method: Callable[..., Any]) -> Callable[..., Any]:
    def look(future: JobFuture, *args: Any, **kwargs: Any) -> Any:
        try:
            return method(future, *args, **kwargs)
        finally:
            if future.done():
                mark_seen(future)
            del future  # the future holds the error, whose traceback holds this frame

    return look


def _noting_cancel(cancel: Callable[..., bool]) -> Callable[..., bool]:
    def give_up(future: JobFuture) -> bool:
        # When the kit cancels a leftover task, the test hasn't given up on that task's job.
        test = current_test()
        if test is None or not test.finishing or _calling_package() != "asyncio":
            mark_seen(future)
        return cancel(future)

    return give_up


def _watching_callbacks(add_done_callback: Callable[..., None]) -> Callable[..., None]:
    def add(future: JobFuture, fn: Callable[[JobFuture], object]) -> None:
        test = current_test()
        if test is not None and origin(sys._getframe(1).f_code.co_filename) is Origin.USER:
            fn = functools.partial(_call_back, weakref.ref(test), fn)
        add_done_callback(future, fn)

    return add


def _call_back(
    adder: Callable[[], object], callback: Callable[[JobFuture], object], future: JobFuture
) -> None:
    try:
        callback(future)
    except Exception as error:  # the future would only log it
        test = current_test()
        is_ours = test is adder() and not isinstance(error, CancelledError)
        if not (test and is_ours and test.lost.record(error, "a job's callback")):
            raise


_HOOKS: dict[str, Callable[[Any], Callable[..., Any]]] = {
    "set_exception": _noting_failure,
    "result": _noting_look,
    "exception": _noting_look,
    "cancel": _noting_cancel,
    "add_done_callback": _watching_callbacks,
}
if hasattr(Future, "_get_snapshot"):  # from Python 3.15, how asyncio reads a job's outcome
    _HOOKS["_get_snapshot"] = _noting_look
