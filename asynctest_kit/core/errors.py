"""The kit's own exceptions, and questions about any exception."""

import asyncio
import inspect
from collections.abc import Sequence
from typing import Any
from unittest import SkipTest


class DeadlineExceeded(AssertionError, TimeoutError):
    """A wait ran out of real time. It counts as a test failure, and says what was stuck."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, vars(self)


class NeverAwaited(RuntimeError):
    """A coroutine was created and never awaited, so its code never ran."""


class CutShort(RuntimeError):
    """A test was cancelled by something other than its deadline, so it proved nothing."""


class LostError(RuntimeError):
    """A background error that would stop or skip a test if it were raised bare. See its cause."""


class LeftBehind(AssertionError):
    """A test left a task, a thread or a socket behind."""


class LoopBlocked(AssertionError):
    """One step held the loop for longer than `max_block`."""


class LostErrorWarning(RuntimeWarning):
    """A lost error under `strict="warn"`. Its text holds the error's traceback."""


class ScheduleWarning(RuntimeWarning):
    """A schedule's token no longer fits the code, so its replay proves less than it did."""


class Interrupted(BaseException):
    """The exception that breaks into code which blocks past its deadline.

    It is not an `Exception`, so `except Exception` does not catch it.
    """


#: The exceptions that only tell code to stop. A backend adds its own as it is imported.
cancellation_types: list[type[BaseException]] = [asyncio.CancelledError, Interrupted]


#: The exceptions that fail a test. A front end adds its runner's own, if they derive from none.
failure_types: list[type[BaseException]] = [Exception]


def is_cancellation(error: BaseException) -> bool:
    """Tell whether `error` only says that the code was told to stop."""
    if isinstance(error, BaseExceptionGroup):
        return all(map(is_cancellation, error.exceptions))
    return isinstance(error, tuple(cancellation_types))


def is_ctrl_c(error: BaseException) -> bool:
    """Tell whether `error` is a KeyboardInterrupt, perhaps wrapped by a task group."""
    if isinstance(error, BaseExceptionGroup):
        return any(map(is_ctrl_c, error.exceptions))
    return isinstance(error, KeyboardInterrupt)


def skip_in(error: BaseException) -> SkipTest | None:
    """Return the request to skip, if that is all that a task group has wrapped."""
    if not isinstance(error, BaseExceptionGroup):
        return error if isinstance(error, SkipTest) else None
    skips = list(map(skip_in, error.exceptions))
    return skips[0] if all(skips) else None


def refuse_undriven(what: str, result: object) -> None:
    """Raise if `result` is a generator, whose code would never run."""
    if inspect.isgenerator(result):
        error = TypeError(f"{what} is a generator, so none of it ran. Decorate it with @gen_test.")
    elif inspect.isasyncgen(result):
        error = TypeError(f"{what} is an async generator, so none of it ran. Use await, not yield.")
    else:
        return
    vars(error)["_kit_undriven"] = True
    raise error


def is_undriven(error: BaseException) -> bool:
    """Tell whether `refuse_undriven` raised `error`. No test expects to fail in that way."""
    return "_kit_undriven" in vars(error)


def as_one(errors: Sequence[BaseException], title: str) -> BaseException:
    """Return the only one of `errors`, or a group with this title if there are several."""
    return errors[0] if len(errors) == 1 else BaseExceptionGroup(title, errors)


def timed_out(what: str, seconds: float, *paragraphs: str) -> DeadlineExceeded:
    """Build the failure for `what`, which had `seconds`."""
    headline = f"{what} timed out after {seconds:g} seconds."
    return DeadlineExceeded("\n\n".join(filter(None, (headline, *paragraphs))))


def is_second_close(error: BaseException) -> bool:
    """Tell whether `error`, from closing an async generator, only says that this was tried before.

    The generator's own code can't raise it, and whoever tried first got the real error.
    """
    return isinstance(error, StopAsyncIteration)
