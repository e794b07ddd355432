"""Hooks that catch the errors which Python and the loop libraries would only print, or drop."""

import functools
import gc
import logging
import sys
import threading
import weakref
from asyncio import StreamReaderProtocol
from collections.abc import Callable
from contextlib import suppress
from types import CoroutineType
from typing import Any

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.backends.asyncio.exception_handler import on_exception
from asynctest_kit.backends.asyncio.loop import KeepingTask
from asynctest_kit.backends.portable import loaded_backends
from asynctest_kit.checks import executor_futures
from asynctest_kit.core.errors import Interrupted, NeverAwaited, is_second_close
from asynctest_kit.core.interfaces import Loop
from asynctest_kit.core.running_test import RunningTest, current_test, started_by
from asynctest_kit.deadlines import interrupt
from asynctest_kit.introspection.code_origin import Origin, origin, text_or_excuse, user_location
from asynctest_kit.introspection.new_objects import after_reading, watch_new_objects
from asynctest_kit.introspection.private_apis import (
    UNAWAITED_HOOK,
    has_unawaited_hook,
    is_expected_warning,
)
from asynctest_kit.introspection.tasks import is_unstarted, task_context, unawaited
from asynctest_kit.patches.replacing import replace, undo_all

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


class ErrorHooks:
    """The hooks that add such errors to the lost errors of `test`, from now until `close`."""

    def __init__(self, test: RunningTest, inherited: list["weakref.ref[Any]"]) -> None:
        self._test = test
        self._lost = test.lost
        self._dropped: list[object] = []
        self._print_thread_error = threading.excepthook
        self._undo = [replace(threading, "excepthook", self._on_thread_error)]
        if has_unawaited_hook():
            self._warn_unawaited = getattr(*UNAWAITED_HOOK)
            self._undo.append(replace(*UNAWAITED_HOOK, self._on_unawaited))
        _install_once()
        # Before 8.4, pytest puts its own hook in place around each phase of a test.
        if getattr(sys.unraisablehook, "func", None) is not _on_unraisable:
            replace(sys, "unraisablehook", functools.partial(_on_unraisable, sys.unraisablehook))
        self._objects = test.new_objects = watch_new_objects(
            _watched_types, inherited, KeepingTask, _hears_of_unawaited
        )

    def close(self) -> None:
        """Put Python's own hooks back."""
        self._objects.close()
        self._test.new_objects = None
        self._test.failed_jobs.clear()
        self._test.excused.clear()
        self._dropped.clear()
        undo_all(self._undo)

    def _on_thread_error(self, hooked: Any) -> None:
        # sys.exit() is a thread's way to end quietly.
        quiet = hooked.exc_type is SystemExit and not hooked.exc_value.code
        ours = not quiet and hooked.thread in self._test.threads
        if not (ours and self._lost.record(hooked.exc_value, f"the thread {hooked.thread.name!r}")):
            self._print_thread_error(hooked)

    def _on_unawaited(self, coroutine: "CoroutineType[Any, Any, Any]") -> None:
        # A collection during this call has `_objects` make a weak reference to the coroutine.
        # Python has cleared those already, so if it were freed now, that one would dangle.
        self._dropped.append(coroutine)
        try:
            place = "" if self._objects.collecting else user_location()
            is_ours = self._objects.is_ours(coroutine) and not is_expected_warning(RuntimeWarning)
            if not is_ours or not self._forgotten(coroutine, place):
                self._warn_unawaited(coroutine)
        finally:
            with suppress(GeneratorExit):
                coroutine.throw(GeneratorExit)  # on Python 3.12, close() keeps its arguments

    def _forgotten(self, coroutine: "CoroutineType[Any, Any, Any]", dropped_at: str = "") -> bool:
        code = coroutine.cr_code
        message = f"The coroutine {coroutine.__qualname__}() was never awaited, so it never ran."
        if code.co_name == "_execute_mock_call" and (frame := coroutine.cr_frame) is not None:
            message = (
                f"A call of {text_or_excuse(repr, frame.f_locals.get('self'))} was never awaited."
            )
        elif origin(code.co_filename) is not Origin.KIT:
            message += f"\nIt is defined at {code.co_filename}:{code.co_firstlineno}."
        if dropped_at:
            message += f"\nIt was dropped at {dropped_at}."
        return self._lost.record(NeverAwaited(message), "")

    def sweep_failures(self, wanted: Callable[[BaseException], bool] | None = None) -> list[Any]:
        """Record the errors, or the `wanted` ones, that nobody has asked a future for.

        Return the other new objects that are alive.
        """
        others = []
        survivors = self._objects.survivors()
        for each in survivors:
            if isinstance(each, StreamReaderProtocol):
                private_apis.dismiss_closing_error(each)
        for each in survivors:
            if not isinstance(each, private_apis.FUTURE_TYPES) or not each.done():
                others.append(each)
            elif private_apis.has_unretrieved_error(each):
                error = private_apis.peek_error(each)
                if (wanted is None or wanted(error)) and self._lost.record(
                    error, unawaited(each) + started_by(task_context(each))
                ):
                    each.exception()
        for future, error in self._test.failed_jobs.copy():
            if not executor_futures.is_seen(future) and (wanted is None or wanted(error)):
                self._lost.record(error, "a job, whose result nobody asked for")
                executor_futures.mark_seen(future)
        return others

    def sweep(self, loop: Loop) -> list["weakref.ref[Any]"]:
        """Record all that is still unreported. Return what may yet fail."""
        while self._lost.in_doubt:
            self._lost.record(*self._lost.in_doubt.pop(0))
        for coroutine in self._test.excused:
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
                each, (*private_apis.FUTURE_TYPES, StreamReaderProtocol)
            ) or not self._has_crashed(each):
                watched.append(weakref.ref(each))
        return watched

    def _has_crashed(self, group: object) -> bool:
        backend = next(b for b in loaded_backends() if type(group) in b.task_group_types())
        errors = backend.errors_held_by(group)
        for error in errors:
            self._lost.record(error, "a task group that is still open")
        return bool(errors)


def _hears_of_unawaited() -> bool:
    """Tell whether the kit's hook is in place: Python may have none, or a test may replace it."""
    return getattr(getattr(*UNAWAITED_HOOK, None), "__func__", None) is ErrorHooks._on_unawaited


def _watched_types() -> list[type]:
    kinds: list[type] = [*private_apis.FUTURE_TYPES, StreamReaderProtocol]
    for kind in kinds:  # it grows, to take in every descendant
        kinds += kind.__subclasses__()
    for backend in loaded_backends():
        kinds += backend.task_group_types()
    return [*kinds, CoroutineType]


def _takes_logged(logger: str, message: object, error: BaseException | None) -> bool:
    test = current_test()
    if test is None or error is None:
        return False
    if logger == "asyncio" and test.new_objects is not None and test.new_objects.collecting:
        return False  # perhaps an earlier test's garbage
    if private_apis.is_refused_step(error):
        return True
    if logger == "trio.async_generator_errors" and is_second_close(error):
        return True
    for start, where in _LOGGED.get(logger, {}).items():
        if str(message).startswith(start):
            return test.lost.record(error, where) and not test.lost.is_also_logged(error, logger)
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
    # Python drops an interrupt that lands in a finaliser, or in a callback of the collector.
    if hooked.exc_type is KeyboardInterrupt and current_test() is not None:
        interrupt.repeat_ctrl_c()
    elif hooked.exc_type is not Interrupted:  # the watchdog repeats that by itself
        show(hooked)


def _on_shielded_done(log: Callable[[Any], None], future: Any) -> None:
    # Python 3.14 logs the error at once, though the test may yet await the future.
    test = current_test()
    is_watched = test is not None and test.new_objects is not None
    if not is_watched or future.get_loop().get_exception_handler() is not on_exception:
        log(future)


@functools.cache
def _install_once() -> None:
    """Hook what does nothing unless a test is running, and would be slow to hook for each."""
    for logger in map(logging.getLogger, _LOGGED):
        logger.addFilter(_on_log)
        replace(logger, "error", functools.partial(_log_error, logger))
    if log := getattr(*private_apis.SHIELD_LOGGER, None):
        replace(*private_apis.SHIELD_LOGGER, functools.partial(_on_shielded_done, log))
    replace(gc, "freeze", functools.partial(after_reading, gc.freeze))
    executor_futures.install()
