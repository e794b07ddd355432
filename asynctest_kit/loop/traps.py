"""Catch the errors that Python and the loop libraries would only print, or drop."""

import functools
import logging
import sys
import threading
import weakref
from asyncio import StreamReaderProtocol
from collections.abc import Callable
from types import CoroutineType
from typing import Any

from asynctest_kit.loop import interrupt, jobs, private
from asynctest_kit.loop.asyncio_loop import unawaited
from asynctest_kit.loop.backend import Loop
from asynctest_kit.loop.census import Census
from asynctest_kit.loop.current import current_test
from asynctest_kit.loop.errors import Interrupted, NeverAwaited
from asynctest_kit.loop.frames import Origin, origin, user_location
from asynctest_kit.loop.lost_errors import LostErrors
from asynctest_kit.loop.patching import replace, undo_all
from asynctest_kit.loop.tasks import is_unstarted
from asynctest_kit.loop.threads import NewThreads

# The start of each message with which a library logs an error that it caught for its caller.
_LOGGED = {
    "asyncio": {
        "Exception in callback": "a callback",
        "Task exception was never retrieved": "a task that nobody awaited",
        "Future exception was never retrieved": "a future that nobody awaited",
        "Unhandled error in exception handler": "the loop's exception handler",
    },
    "tornado.application": {
        "Exception in callback": "a callback",
        "Multiple exceptions in yield list": "one of several yielded futures",
    },
    "trio.async_generator_errors": {"Exception ignored": "an async generator as it was closed"},
}


class Traps:
    """Feeds `ledger` from now until `close`."""

    def __init__(
        self, ledger: LostErrors, threads: NewThreads, inherited: list["weakref.ref[Any]"]
    ) -> None:
        self._ledger = ledger
        self._threads = threads
        self.failed_jobs: list[tuple[jobs.JobFuture, BaseException]] = []
        #: Coroutines that need not be awaited. They are closed at the end.
        self.excused: list[Any] = []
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
        undo_all(self._undo)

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
        if code.co_name == "_execute_mock_call" and (frame := coroutine.cr_frame) is not None:
            message = f"A call of {frame.f_locals.get('self')!r} was never awaited."
        elif origin(code.co_filename) is not Origin.KIT:
            message += f"\nIt is defined at {code.co_filename}:{code.co_firstlineno}."
        if dropped_at:
            message += f"\nIt was dropped at {dropped_at}."
        return self._ledger.record(NeverAwaited(message), "")

    def sweep_failures(self, wanted: Callable[[BaseException], bool] | None = None) -> list[Any]:
        """Record the errors, or the `wanted` ones, that nobody has asked a future for.

        Return what else the census finds alive.
        """
        others = []
        survivors = self.census.survivors()
        for each in survivors:
            if isinstance(each, StreamReaderProtocol):
                private.dismiss_closing_error(each)
        for each in survivors:
            if not isinstance(each, private.FUTURE_TYPES) or not each.done():
                others.append(each)
            elif private.has_unretrieved_error(each):
                error = private.peek_error(each)
                if (wanted is None or wanted(error)) and self._ledger.record(
                    error, unawaited(each)
                ):
                    each.exception()
        for future, error in self.failed_jobs.copy():
            if not jobs.is_seen(future) and (wanted is None or wanted(error)):
                self._ledger.record(error, "a job, whose result nobody asked for")
                jobs.mark_seen(future)
        return others

    def sweep(self, loop: Loop) -> list["weakref.ref[Any]"]:
        """Record all that is still unreported. Return what may yet fail."""
        for coroutine in self.excused:
            if is_unstarted(coroutine):
                coroutine.close()
        watched = []
        # On a shared loop that has work, a coroutine may be just about to start.
        at_rest = loop.closed or not loop.has_ready_work()
        for each in self.sweep_failures():
            if type(each) is CoroutineType:
                if at_rest and is_unstarted(each) and self._forgotten(each):
                    each.close()
            elif isinstance(
                each, (*private.FUTURE_TYPES, StreamReaderProtocol)
            ) or not self._has_crashed(each):
                watched.append(weakref.ref(each))
        return watched

    def _has_crashed(self, group: object) -> bool:
        errors = private.errors_held_by(group)
        for error in errors:
            self._ledger.record(error, "a task group that is still open")
        return bool(errors)


def _takes_logged(logger: str, message: object, error: BaseException | None) -> bool:
    test = current_test()
    if test is None or error is None:
        return False
    if logger == "asyncio" and test.traps is not None and test.traps.census.collecting:
        return False  # perhaps an earlier test's garbage
    for start, where in _LOGGED.get(logger, {}).items():
        if str(message).startswith(start):
            return test.lost.record(error, where)
    return False


def _on_log(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if isinstance(record.exc_info, tuple) else None
    return not _takes_logged(record.name, record.msg, error)


def _log_error(logger: logging.Logger, msg: object, *args: Any, **kwargs: Any) -> None:
    # Suites often turn logging off, and then no record reaches the filter.
    if not logger.isEnabledFor(logging.ERROR) and (info := kwargs.get("exc_info")):
        error = info[1] if isinstance(info, tuple) else info
        _takes_logged(
            logger.name, msg, error if isinstance(error, BaseException) else sys.exception()
        )
    kwargs["stacklevel"] = kwargs.get("stacklevel", 1) + 1
    type(logger).error(logger, msg, *args, **kwargs)


def _on_unraisable(show: Callable[[Any], object], hooked: Any) -> None:
    # Python drops an interrupt that lands in a finaliser, or in the census's own callback.
    if hooked.exc_type is KeyboardInterrupt and current_test() is not None:
        interrupt.repeat_ctrl_c()
    elif hooked.exc_type is not Interrupted:  # the watchdog repeats that by itself
        show(hooked)


@functools.cache
def _install_once() -> None:
    """Hook what does nothing unless a test is running, and would be slow to hook for each."""
    replace(sys, "unraisablehook", functools.partial(_on_unraisable, sys.unraisablehook))
    for logger in map(logging.getLogger, _LOGGED):
        logger.addFilter(_on_log)
        replace(logger, "error", functools.partial(_log_error, logger))
    jobs.install()
