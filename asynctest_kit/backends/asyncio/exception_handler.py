"""The exception handler of a test's asyncio loop, which turns what it is told into lost errors."""

import asyncio
import contextvars
import dis
from typing import Any

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.core.errors import is_second_close
from asynctest_kit.core.lost_errors import LostErrors
from asynctest_kit.core.running_test import current_test, note_on_failure, started_by
from asynctest_kit.introspection.code_origin import Origin, origin
from asynctest_kit.introspection.references import holders_of
from asynctest_kit.introspection.tasks import task_context, unawaited

# TLS and uvloop each add a round or two.
_ROUNDS_TO_CONNECTION_LOST = 5
# Python raises these at faulty code. Faulty data gives others, such as ValueError and KeyError.
_SLIPS = (NameError, AttributeError, TypeError, ImportError)
_RAISE = bytes([dis.opmap["RAISE_VARARGS"]])


def on_exception(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """Charge the error in `context` to the running test, or log it as asyncio would."""
    error, test = context.get("exception"), current_test()
    if error is not None and (private_apis.is_refused_step(error) or _is_abandoned(context)):
        return
    if error is not None and "asyncgen" in context and is_second_close(error):
        return
    # Garbage from an earlier test's loop may be collected during this one.
    if error is None or test is None or (loop.is_closed() and test.loop.asyncio_loop is not loop):
        return loop.default_exception_handler(context)
    if _goes_to_protocol(context) and test.lost.strict and not test.lost.is_expected(error):
        _see_if_taken(loop, test.lost, (error, _where(context)))
    elif not test.lost.record(error, _where(context)):
        return loop.default_exception_handler(context)
    if test.lost.is_also_logged(error, "asyncio"):
        loop.default_exception_handler(context)


def _where(context: dict[str, Any]) -> str:
    if (future := context.get("future")) is not None:
        return unawaited(future) + started_by(task_context(future))
    if "handle" not in context:
        return f"the loop ({context.get('message')})"
    return "a callback" + started_by(private_apis.callback_context(context["handle"]))


def _is_abandoned(context: dict[str, Any]) -> bool:
    """Tell whether an async generator can't be closed because its task was abandoned inside it."""
    return bool(getattr(context.get("asyncgen"), "ag_running", False))


def _goes_to_protocol(context: dict[str, Any]) -> bool:
    """Tell whether the transport will pass the error to `connection_lost`, which may take it."""
    is_fatal = "protocol" in context and "transport" in context
    return is_fatal and not _is_never_meant(context["exception"])


def _is_never_meant(error: BaseException) -> bool:
    """Tell a failed assertion, or a slip in the user's code, from a way to refuse bad data.

    Most protocols store their error, and whether anything then reads it can't be seen.
    """
    if not isinstance(error, _SLIPS) or (last := error.__traceback__) is None:
        return isinstance(error, AssertionError)
    while last.tb_next is not None:
        last = last.tb_next
    code = last.tb_frame.f_code
    is_deliberate = code.co_code.startswith(_RAISE, last.tb_lasti)
    # The loop's own frame is the last if a method of the protocol can't even be called.
    return origin(code.co_filename) is not Origin.LIBRARY and not is_deliberate


def _see_if_taken(
    loop: asyncio.AbstractEventLoop, lost: LostErrors, doubt: tuple[BaseException, str]
) -> None:
    """Record the error unless `connection_lost` keeps it, or passes it on."""

    def look(rounds_left: int) -> None:
        if not any(each is doubt for each in lost.in_doubt):
            return
        is_taken = any(each is not doubt and _keeps(each) for each in holders_of(doubt[0]))
        if rounds_left and not is_taken:
            # In every round, as a task that is woken with the error may drop it at once.
            loop.call_soon(look, rounds_left - 1, context=contextvars.Context())
            return
        lost.in_doubt.remove(doubt)
        if is_taken:
            note_on_failure("A protocol raised this, and its connection was closed", doubt[0])
        else:
            lost.record(*doubt)

    lost.in_doubt.append(doubt)
    loop.call_soon(look, _ROUNDS_TO_CONNECTION_LOST, context=contextvars.Context())


def _keeps(holder: object) -> bool:
    """Tell whether `holder` is more than a call that is scheduled, or its arguments."""
    users = holders_of(holder) if type(holder) is tuple else [holder]
    return not any(type(each).__name__.endswith("Handle") for each in users)
