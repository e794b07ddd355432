"""Catch the errors that Python and the loop libraries would only print, or drop."""

import concurrent.futures
import functools
import logging
import sys
import threading
import weakref
from collections.abc import Callable
from inspect import CORO_CREATED, getcoroutinestate
from types import CoroutineType
from typing import Any

from asynctest_kit.loop import private
from asynctest_kit.loop.asyncio_loop import unawaited
from asynctest_kit.loop.backend import Loop
from asynctest_kit.loop.census import Census
from asynctest_kit.loop.current import current_test
from asynctest_kit.loop.errors import NeverAwaited
from asynctest_kit.loop.frames import Origin, origin, user_location
from asynctest_kit.loop.lost_errors import LostErrors
from asynctest_kit.loop.patching import replace
from asynctest_kit.loop.threads import NewThreads

# The start of each message with which a library logs an error that it caught for its caller.
_LOGGED = {
    "asyncio": {
        "Exception in callback": "a callback",
        "Task exception was never retrieved": "a task that nobody awaited",
        "Future exception was never retrieved": "a future that nobody awaited",
    },
    "tornado.application": {
        "Exception in callback": "a callback",
        "Multiple exceptions in yield list": "one of several yielded futures",
    },
    "trio.async_generator_errors": {"Exception ignored": "an async generator as it was closed"},
}
_SEEN = "_asynctest_kit_seen"
_JobFuture = concurrent.futures.Future


class Traps:
    """Feeds `ledger` from now until `close`."""

    def __init__(
        self, ledger: LostErrors, threads: NewThreads, inherited: list["weakref.ref[Any]"]
    ) -> None:
        self._ledger = ledger
        self._threads = threads
        self._failed_jobs: list[tuple[_JobFuture[Any], BaseException]] = []
        self._print_thread_error = threading.excepthook
        self._warn_unawaited = getattr(*private.UNAWAITED_HOOK)
        self._undo = [
            replace(threading, "excepthook", self._on_thread_error),
            replace(*private.UNAWAITED_HOOK, self._on_unawaited),
        ]
        _install_once()
        self.census = Census(inherited)

    def close(self) -> None:
        """Put Python's own hooks back."""
        self.census.close()
        while self._undo:
            self._undo.pop()()

    def _on_thread_error(self, hooked: Any) -> None:
        # sys.exit() is a thread's way to end quietly.
        quiet = hooked.exc_type is SystemExit and not hooked.exc_value.code
        ours = not quiet and hooked.thread in self._threads
        if not (
            ours and self._ledger.record(hooked.exc_value, f"the thread {hooked.thread.name!r}")
        ):
            self._print_thread_error(hooked)

    def _on_unawaited(self, coroutine: "CoroutineType[Any, Any, Any]") -> None:
        place = "" if self.census.collecting else user_location()
        if not self.census.is_ours(coroutine) or not self._forgotten(coroutine, place):
            self._warn_unawaited(coroutine)

    def _forgotten(self, coroutine: "CoroutineType[Any, Any, Any]", dropped_at: str = "") -> bool:
        code = coroutine.cr_code
        message = f"The coroutine {coroutine.__qualname__}() was never awaited, so it never ran."
        if origin(code.co_filename) is not Origin.KIT:
            message += f"\nIt is defined at {code.co_filename}:{code.co_firstlineno}."
        if dropped_at:
            message += f"\nIt was dropped at {dropped_at}."
        return self._ledger.record(NeverAwaited(message), "")

    def note_failed_job(self, future: "_JobFuture[Any]", error: BaseException) -> None:
        """Keep an executor's failed job, to see at the end whether anyone looked at it."""
        self._failed_jobs.append((future, error))

    def sweep_failures(self, wanted: Callable[[BaseException], bool] | None = None) -> list[Any]:
        """Record the errors, or the `wanted` ones, that nobody has asked a future for.

        Return the other futures and the coroutines that are alive.
        """
        others = []
        for each in self.census.survivors():
            if type(each) is CoroutineType or not each.done():
                others.append(each)
            elif private.has_unretrieved_error(each):
                error = private.peek_error(each)
                if (wanted is None or wanted(error)) and self._ledger.record(
                    error, unawaited(each)
                ):
                    each.exception()
        for future, error in self._failed_jobs.copy():
            if _SEEN not in vars(future) and (wanted is None or wanted(error)):
                self._ledger.record(error, "an executor's job, whose result nobody asked for")
        return others

    def sweep(self, loop: Loop) -> list["weakref.ref[Any]"]:
        """Record all that is still unreported. Return the futures that may yet fail."""
        alive = self.sweep_failures()
        # On a shared loop that has work, a coroutine may be just about to start.
        if loop.closed or not loop.has_ready_work():
            for each in alive:
                unstarted = type(each) is CoroutineType and getcoroutinestate(each) == CORO_CREATED
                if unstarted and self._forgotten(each):
                    each.close()
        return [weakref.ref(each) for each in alive if type(each) is not CoroutineType]


def _on_log(record: logging.LogRecord) -> bool:
    test = current_test()
    if test is None or not isinstance(record.exc_info, tuple) or record.exc_info[1] is None:
        return True
    if record.name == "asyncio" and test.traps is not None and test.traps.census.collecting:
        return True  # perhaps an earlier test's garbage
    for start, where in _LOGGED.get(record.name, {}).items():
        if str(record.msg).startswith(start):
            return not test.lost.record(record.exc_info[1], where)
    return True


@functools.cache
def _install_once() -> None:
    """Hook what does nothing unless a test is running, and would be slow to hook for each."""
    for name in _LOGGED:
        logging.getLogger(name).addFilter(_on_log)
    set_exception = _JobFuture.set_exception

    @functools.wraps(set_exception)
    def noting_failure(future: "_JobFuture[Any]", exception: BaseException) -> None:
        test = current_test()
        by_executor = sys._getframe(1).f_globals.get("__package__") == "concurrent.futures"
        if by_executor and test is not None and test.traps is not None:
            test.traps.note_failed_job(future, exception)
        set_exception(future, exception)

    replace(_JobFuture, "set_exception", noting_failure)
    for name in ("result", "exception", "cancel"):
        replace(_JobFuture, name, _noting_look(getattr(_JobFuture, name), name == "cancel"))


def _noting_look(method: Callable[..., Any], even_if_pending: bool) -> Callable[..., Any]:
    @functools.wraps(method)
    def look(future: "_JobFuture[Any]", *args: Any, **kwargs: Any) -> Any:
        try:
            return method(future, *args, **kwargs)
        finally:
            if even_if_pending or future.done():
                vars(future)[_SEEN] = True
            del future  # the future holds the error, whose traceback holds this frame

    return look
