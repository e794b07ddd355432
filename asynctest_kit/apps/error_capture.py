"""`ErrorCapture`: the record of one call of an app, which carries its exception to the client.

The app's side (a memory transport, or a live server):

    with capture:                          # also hears the errors that a framework catches
        ...call the app...                 # an exception is recorded, and passes on
        capture.response_started(status)   # when the head is sent; call it from the app's stack
    capture.record(error)                  # for an error found in some other way

The client's side takes the error with `collect()`, after `await wait_for_error()` if the app
`may_reraise`. It always ends with `release()`.

Over a socket, the client calls `expect_request` before it writes a request. Any server of the kit
in this process finds the capture by the two ports, so nothing is added on the wire.

An error from before the response began is revealed by it. A later one is revealed only by a
response that broke off or that reports it (Starlette sends its 500, then raises). Every other
error is lost: it fails the running test, or is raised by `UnrevealedErrors.raise_pending()`.
"""

import asyncio
import sys
import traceback
from collections.abc import Callable
from contextvars import ContextVar, Token
from types import TracebackType
from typing import Self

from asynctest_kit.backends.flag import Flag
from asynctest_kit.core.errors import as_one, is_cancellation, is_ctrl_c
from asynctest_kit.core.running_test import (
    current_test,
    note_on_failure,
    report_lost_error,
    report_or_print,
)
from asynctest_kit.deadlines.scopes import TimeLimit
from asynctest_kit.introspection.code_origin import add_note, hide_kit_frames, text_or_excuse

#: Real seconds that an app which has sent an error response gets to raise the error behind it.
RERAISE_GRACE = 1.0
_UNREVEALED = "the app, where no response reveals it"

#: What an app gets when its client has left. Names, so that no framework has to be imported.
disconnect_errors = {"ConnectionResetError", "BrokenPipeError", "ClientDisconnected"}
#: The modules in which frameworks run work after a response. No response stands for its errors.
background_modules: set[str] = set()

#: The capture of the request that the calling code is handling.
current_capture: ContextVar["ErrorCapture | None"] = ContextVar("capture", default=None)
#: Told of each error that became a response, for test runners other than the kit's cases.
observers: list[Callable[[BaseException], object]] = []
_expected: dict[tuple[int, int], "ErrorCapture"] = {}


class UnrevealedErrors:
    """The app errors that no response revealed. Each fails the running test, or else is kept."""

    def __init__(self) -> None:
        self._pending: list[BaseException] = []

    def report(self, error: BaseException) -> None:
        """Take an app error that no response reveals."""
        if current_test() is not None:
            report_or_print(error, _UNREVEALED)
        else:
            add_note(error, "The app raised this, and no response revealed it.")
            self._pending.append(error)

    def raise_pending(self) -> None:
        """Raise what has been kept. A client or server calls this when it closes."""
        errors, self._pending = self._pending, []
        if errors:
            raise as_one(errors, "App errors that no response revealed")


class ErrorCapture:
    """The record of one call of an app, which its server and its client share."""

    #: The client left early, so errors of that sort are normal.
    disconnected = False
    #: The whole response has gone out.
    responded = False
    #: A WSGI app's own reason phrase, which ASGI has no place for.
    reason: str | None = None
    #: False if the client wants a live server to leave out its checks of a WSGI app.
    validate = True
    #: The app's call is known to be under way: the kit has started it in a task.
    running = False
    #: The unfinished tasks that the framework has started, to run after the response.
    follow_ups: tuple["asyncio.Task[object]", ...] = ()
    _over: Flag | None = None
    _error: BaseException | None = None
    _answered: BaseException | None = None
    _seen: tuple[BaseException, ...] = ()
    _started = False
    _late = False
    _closed = False
    _watched = True
    #: The response reports an error that the app may yet raise: any, or the one it was handling.
    may_reraise = False
    _handling: BaseException | None = None
    _ports: tuple[int, int] | None = None
    _token: Token["ErrorCapture | None"]

    def __init__(self, lost: UnrevealedErrors) -> None:
        self._lost = lost

    def __enter__(self) -> Self:
        self._token = current_capture.set(self)
        return self

    def __exit__(
        self, kind: object, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        if error is not None and isinstance(error, Exception | SystemExit):
            self.record(error)
        self._handling = None
        if kind is not GeneratorExit:  # the collector closes an abandoned call in any context
            current_capture.reset(self._token)

    def response_started(self, status: int = 200) -> None:
        """Note that the head has gone out, so that an error can no longer become a 500."""
        answered, self._answered = self._answered, None
        if answered is not None and status == 500 and not self._seen:
            self.record(answered)
        self._started = True
        if self._error is None and (status >= 500 or sys.exception() is not None):
            self._handling = None if status >= 500 else sys.exception()
            self.may_reraise = True

    def record(self, error: BaseException, late: bool = False) -> None:
        """Take an unhandled exception of the app. Recording one twice is harmless.

        `late` says that the head has gone out, for callers that skip `response_started`.
        """
        if any(error is seen for seen in self._seen):
            return
        earlier, self._seen = self._seen, (*self._seen, error)
        if not self._started and any(_is_repeat(error, each) for each in earlier):
            return  # as when each layer of Django looks for its error page in a broken URLconf
        if self._started:
            late = not (self.may_reraise and self._handling in (None, error))
            late = late or _is_from_background(error)
        if self._closed or self._error is not None:
            self._lose(error)
        elif self._watched:
            self._error, self._late = error, late
        elif late or isinstance(error, AssertionError) or not isinstance(error, Exception):
            self._lose(error)
        else:  # some other client gets the 500
            _show_on_failure(error)

    async def wait_for_error(self) -> None:
        """Give an app that has reported an error in its response a moment to raise it."""
        if self.may_reraise and self._error is None and self.running:
            with TimeLimit(RERAISE_GRACE):
                await self.ended()

    def collect(self, broken: bool = False) -> BaseException | None:
        """Return the error that belongs to the response. Any that comes later is lost."""
        error = self._error if broken or not self._late else None
        if error is not None:
            self._error = None
            # assertRaises clears a traceback's frames, which would end a server's suspended task.
            hide_kit_frames(error)
            _show_on_failure(error)
        self._close()
        return error

    async def ended(self) -> None:
        """Wait for the app's call to end, as far as that can be known."""
        if self.running:
            over = vars(self).setdefault("_over", Flag())  # in one step, as threads may race to it
            if self.running:
                await over.wait()

    def end(self) -> None:
        """Note that the call is over."""
        self.running = False
        if self._over is not None:
            self._over.set()

    def release(self) -> None:
        """Give up on the response: an error, past or future, is lost."""
        if not self._closed:
            self.disconnected = True
            self._close()

    def _close(self) -> None:
        self._closed = True
        if self._ports is not None and _expected.get(self._ports) is self:
            del _expected[self._ports]
        if self._error is not None:
            error, self._error = self._error, None
            self._lose(error)

    def _lose(self, error: BaseException) -> None:
        if not (self.disconnected and _is_disconnect(error)):
            self._lost.report(error)


def expect_request(client_port: int, server_port: int) -> ErrorCapture:
    """Return the capture for the next request on the connection between these ports."""
    capture = ErrorCapture(UnrevealedErrors())
    capture._ports = (client_port, server_port)
    _expected[capture._ports] = capture
    return capture


def claim_request(client_port: int, server_port: int, lost: UnrevealedErrors) -> ErrorCapture:
    """Return the capture for a request that a live server has just read."""
    capture = _expected.pop((client_port, server_port), None)
    if capture is None:
        capture = ErrorCapture(lost)
        capture._watched = False
    capture._lost = lost
    return capture


def is_apps_own(error: BaseException) -> bool:
    """Tell an app's failure, even `sys.exit` or `pytest.fail`, from an order to stop."""
    return not (is_cancellation(error) or is_ctrl_c(error) or isinstance(error, GeneratorExit))


def escaped_cancellation(cancellation: BaseException) -> RuntimeError:
    """Return the error for a CancelledError that came from the app, not from its server."""
    error = RuntimeError("The app let a CancelledError escape.")
    error.__cause__ = cancellation
    return error


def _show_on_failure(error: BaseException) -> None:
    note_on_failure("The app raised", error)
    for observe in observers:
        observe(error)


def record_caught(error: BaseException, fate: str = "unhandled") -> None:
    """The `Listener` of every framework's hook, for the request that the caller is handling."""
    if not is_apps_own(error):
        return
    if (capture := current_capture.get()) is None:
        if fate == "detached":  # as from a task that the app's start-up began
            report_lost_error(error, _UNREVEALED)
    elif fate == "detached":
        capture._lost.report(error)
    elif fate == "answered" and not capture._started:
        capture._answered = capture._answered or error
    else:
        capture.record(error)


def _is_repeat(error: BaseException, earlier: BaseException) -> bool:
    is_alike = type(error) is type(earlier)
    return is_alike and text_or_excuse(str, error) == text_or_excuse(str, earlier)


def _is_from_background(error: BaseException) -> bool:
    wrapped = error.__cause__ or error  # a framework may raise its own error from it
    frames = [*traceback.walk_tb(error.__traceback__), *traceback.walk_tb(wrapped.__traceback__)]
    return any(frame.f_globals.get("__name__") in background_modules for frame, _ in frames)


def _is_disconnect(error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(map(_is_disconnect, error.exceptions))
    return any(base.__name__ in disconnect_errors for base in type(error).__mro__)
