"""Run an ASGI app's lifespan: its start-up and its shutdown.

An app has no lifespan support if it returns or raises before it reads the start-up event, or if
it takes the event for an HTTP request. Any other error in start-up or shutdown is raised.
"""

import sys
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Self

import anyio

from asynctest_kit.apps.error_capture import is_apps_own
from asynctest_kit.backends.portable import spawn
from asynctest_kit.core.interfaces import BackgroundTask
from asynctest_kit.core.running_test import (
    current_test,
    default_timeout,
    note_on_failure,
    report_or_print,
)
from asynctest_kit.deadlines.scopes import Deadline, TimeLimit
from asynctest_kit.introspection.code_origin import add_note

_CANCEL_GRACE = 1.0
_HTTP_KEYS = (
    *("method", "path", "raw_path", "query_string", "headers", "scheme", "http_version"),
    *("root_path", "client", "server", "body", "more_body"),
)
_TURN_IT_OFF = (
    "If this app does not support ASGI's lifespan, and took its event for a request, have it "
    'return when scope["type"] is "lifespan". Or turn the lifespan off: lifespan=False on a '
    'client, or {"lifespan": "off"} from get_httpserver_options() or as a TestServer\'s options.'
)


class LifespanError(RuntimeError):
    """An error for an app whose start-up or shutdown failed, or that broke the protocol."""


class Lifespan:
    """An async context manager: start-up on entry, shutdown on exit.

    Give each request a copy of `state`. The app runs in a task of its own, so entry and exit may
    be in different tasks. `timeout` is in real seconds, for each of the two phases.
    """

    def __init__(self, app: Callable[..., Awaitable[object]], timeout: float | None = None) -> None:
        self.state: dict[str, Any] = {}
        self._app = app
        self._timeout = timeout
        self._phase = "startup"
        self._delivered = ""
        self._answered = anyio.Event()
        self._stopping = anyio.Event()
        self._ended = False
        self._mistaken_for_http = False
        self._error: BaseException | None = None
        self._task: BackgroundTask

    async def __aenter__(self) -> Self:
        self._task = spawn(self._run, name="ASGI lifespan")
        await self._await_answer()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        if not self._ended:
            self._phase, self._answered = "shutdown", anyio.Event()
            self._stopping.set()
        await self._await_answer()

    async def _await_answer(self) -> None:
        running = False
        try:
            if not self._answered.is_set():
                hint = f"The app has to send lifespan.{self._phase}.complete or .failed."
                hint += f" {_TURN_IT_OFF}" * (self._phase == "startup")
                seconds = self._timeout or default_timeout()
                with Deadline(seconds, f"The app's lifespan {self._phase}", hint):
                    await self._answered.wait()
            running = self._phase == "running"
        finally:
            if not running and not self._ended:
                await self._end_task()
        if self._error is not None:
            error, self._error = self._error, None
            raise error

    async def _end_task(self) -> None:
        if self._answered.is_set() and self._delivered != "surplus":
            # An app may still be on its way out, with the exception behind its "failed".
            with TimeLimit(_CANCEL_GRACE):
                await self._task.wait()
        if not self._ended:
            self._task.cancel()
            with TimeLimit(_CANCEL_GRACE):
                await self._task.wait()

    async def _run(self) -> None:
        asgi = {"version": "3.0", "spec_version": "2.0"}
        scope = {"type": "lifespan", "asgi": asgi, "state": self.state}
        try:
            await self._app(scope, self._receive, self._send)
        except BaseException as error:
            if not is_apps_own(error):
                raise
            if self._phase == "startup" and self._shows_no_support(error):
                # Django and Channels refuse it on purpose, which would explain no failure.
                if not (type(error) is ValueError and "lifespan" in str(error)):
                    note_on_failure("The app was taken to have no lifespan support", repr(error))
            elif self._phase == "running" and current_test() is not None:
                report_or_print(error, "the app's lifespan")
                self._error = None
            else:
                if self._phase == "startup":
                    add_note(error, _TURN_IT_OFF)
                self._error = error
        finally:
            self._ended = True
            self._answered.set()

    def _shows_no_support(self, error: BaseException) -> bool:
        wanted_http_key = isinstance(error, KeyError) and any(k in _HTTP_KEYS for k in error.args)
        return not self._delivered or self._mistaken_for_http or wanted_http_key

    async def _receive(self) -> dict[str, str]:
        if not self._delivered:
            self._delivered = "startup"
        elif self._delivered == "startup" and self._phase != "over":
            await self._stopping.wait()
            self._delivered = "shutdown"
        else:  # a `while True` that never returns; there is nothing more to say to it
            self._delivered = "surplus"
            await anyio.Event().wait()
        return {"type": f"lifespan.{self._delivered}"}

    async def _send(self, message: Mapping[str, Any]) -> None:
        event, phase = message["type"], self._phase
        if event == f"lifespan.{phase}.complete":
            self._phase = "running" if phase == "startup" else "over"
        elif event == f"lifespan.{phase}.failed" or (
            # Starlette says this when its lifespan crashes between start-up and shutdown.
            phase == "running" and event == "lifespan.shutdown.failed"
        ):
            reason = message.get("message") or "it gave no reason"
            self._error = LifespanError(f"The app sent {event}: {reason}")
            self._error.__cause__ = sys.exception()  # Sanic and Quart send only its text
            if phase != "running":
                self._phase = "over"
        else:
            self._mistaken_for_http = not str(event).startswith("lifespan.")
            raise LifespanError(f"ASGI lifespan: the app sent {event!r} out of turn ({phase}).")
        self._answered.set()
