"""One call of an ASGI app in memory, with the kit in the server's place.

Invariants:
- The app runs in a task of its own, so it may go on after its response, as on a server.
- A broken rule is raised into the app's `send`. Before the head it can become a 500. From the head
  on the response is spoilt, and breaks off when the app's call ends.
- Every `send` that leaves the response open lets the client run, and waits if it is far behind.
"""

from asyncio import CancelledError
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

import anyio
import anyio.lowlevel

from asynctest_kit.apps.asgi import events as events
from asynctest_kit.apps.asgi.scope import ASGIApp, Message
from asynctest_kit.apps.error_capture import ErrorCapture, is_apps_own
from asynctest_kit.apps.running_calls import APP_GRACE, RunningCalls
from asynctest_kit.backends.portable import checkpoint, current_backend
from asynctest_kit.deadlines.scopes import TimeLimit
from asynctest_kit.http.bodies import BodyStream
from asynctest_kit.http.errors import BrokenResponse, ProtocolViolation
from asynctest_kit.http.request import Request
from asynctest_kit.http.response_rules import (
    ERROR_BODY,
    ERROR_FIELDS,
    REASONS,
    BodyFraming,
    Head,
    frame_head,
)
from asynctest_kit.transports.interfaces import Exchange, Transport

DEFAULT_CHUNK_SIZE = 64 * 1024
#: Bytes that an app may be ahead of its client: about what a loopback socket holds.
MAX_AHEAD = 1024 * 1024


class ASGIExchange(Exchange):
    """One request to an ASGI app in memory. It is in `calls` until the app returns."""

    _START, _BODY = "http.response.start", "http.response.body"

    # The request's body, which many apps never ask for.
    _unsent = b""
    _offset = _uploaded = 0
    _request_sent = _reading_source = _told_of_disconnect = False

    def __init__(
        self,
        app: ASGIApp,
        scope: Message,
        request: Request,
        transport: Transport,
        calls: RunningCalls,
    ) -> None:
        self.capture = ErrorCapture(calls.lost)
        self._app = app
        self._scope = scope
        self._request = request
        self._validate = transport.validate
        self._open = transport.open_exchanges
        self._calls = calls
        self._changed: anyio.Event | None = None
        self._ended = self._client_left = False
        self.status = self._ahead = 0
        self._version = request.simulated.get("http_version", "1.1")
        self._framing: BodyFraming | None = None
        self._chunks: deque[Any] = deque()
        self._complete = False
        self._violation: ProtocolViolation | None = None
        self._failure: BaseException | None = None

    # The client's side

    def launch(self) -> Awaitable[None]:
        name = f"{self._request.method} {self._request.target}"
        backend = current_backend()
        self._open.add(self)
        self._calls.begin(
            self.capture, name, backend.spawn(self._run, f"the app, on {name}").cancel
        )
        return backend.checkpoint()

    def whole_body(self) -> bytes | None:
        is_whole = self._ended and self._complete and self.status != 101
        return b"".join(self._chunks) if is_whole else None

    async def start(self) -> None:
        while not self.status:
            if self._failure is not None:
                raise self._failure
            await self._change()

    async def read(self) -> bytes:
        while not self._chunks:
            if self._complete:
                return b""
            if self._failure is not None:
                raise self._failure
            if self._framing is not None and self._framing.satisfied and not self._violation:
                # On the wire it would be over. Waiting a little shows whether the app agrees.
                with TimeLimit(APP_GRACE) as grace:
                    await self._until(lambda: self._complete or self._failure is not None)
                if grace.expired and not self._violation:
                    return b""
            else:
                await self._change()
        return bytes(self._pop())

    def close(self) -> None:
        if not self._complete and not self._client_left:
            self._client_left = self.capture.disconnected = True
            self._failure = self._failure or BrokenResponse("the client has closed.")
            self._announce()

    def _pop(self) -> Any:
        chunk = self._chunks.popleft()
        if self._ahead > MAX_AHEAD:
            self._announce()
        self._ahead -= len(chunk)
        return chunk

    # Between the two sides

    async def _change(self) -> None:
        if self._changed is None:
            self._changed = anyio.Event()
        await self._changed.wait()
        # On asyncio, anyio never cancels a task that is woken in every turn of the loop.
        await anyio.lowlevel.checkpoint_if_cancelled()

    async def _until(self, condition: Callable[[], bool]) -> None:
        while not condition():
            await self._change()

    def _announce(self) -> None:
        if self._changed is not None:
            changed, self._changed = self._changed, None
            changed.set()

    def _push(self, chunk: str | bytes) -> None:
        self._chunks.append(chunk)
        self._ahead += len(chunk)

    async def _let_client_run(self) -> None:
        self._announce()
        await checkpoint()
        await self._until(lambda: self._ahead <= MAX_AHEAD or self._client_left)

    # The app's side

    async def _run(self) -> None:
        try:
            with self.capture:
                try:
                    result = await self._app(self._scope, self._receive, self._send)
                except CancelledError as cancellation:
                    events.check_cancellation(cancellation)
                    raise
                self._check_ending(result)
        except (Exception, SystemExit):
            if not self.status and not self._violation and not self._client_left:
                self._begin(frame_head(500, list(ERROR_FIELDS), self._version))
                self._add_body(ERROR_BODY, more=False)
        except BaseException as error:
            if not is_apps_own(error):
                raise
            # Such as pytest's fail() and skip(), which are meant for the test and no server.
            if self._complete or self._client_left:
                self.capture.record(error, late=True)
            else:
                self._failure = error
        finally:
            self._ended = True
            self._open.discard(self)
            self._calls.end(self.capture)
            if not self._complete and self._failure is None:
                stage = "in mid-response" if self.status else "without a response"
                self._failure = BrokenResponse(f"the app's call ended {stage}.")
            self._announce()

    def _check_ending(self, result: object) -> None:
        if self._violation is not None:  # the app swallowed it
            raise self._violation
        if result is not None and self._validate:
            raise events.stray_result(result)
        if not self._complete and not self.capture.disconnected:
            raise events.unfinished(bool(self.status))

    async def _send(self, message: Message) -> None:
        event = events.type_of(message)
        if self._client_left:
            await checkpoint()
            return
        if self._violation is not None:
            raise self._violation
        if self._complete:
            raise events.out_of_turn(event)
        if not self.status and event != self._START:
            raise events.out_of_turn(event, self._START)
        try:
            if not self.status:
                self._begin(events.head_of(message, self._version, self._validate))
                return
            if event != self._BODY:
                raise events.out_of_turn(event, self._BODY)
            self._add_body(events.body_of(message), message.get("more_body"))
        except ProtocolViolation as violation:
            self._violation = violation
            raise
        if not self._complete:
            await self._let_client_run()

    def _begin(self, head: Head) -> None:
        self._framing = BodyFraming(self._request.method, head)
        self.status, self.fields, _ = head
        self.reason = self.capture.reason or REASONS.get(self.status, "")
        self.capture.response_started(self.status)
        self._announce()

    def _add_body(self, body: bytes, more: object) -> None:
        assert self._framing is not None
        if chunk := self._framing.take(body):
            self._push(chunk)
        if not more:
            self._framing.finish()
            self._complete = self.capture.responded = True
            self._announce()

    async def _receive(self) -> Message:
        limit = self._request.simulated.get("disconnect_after")
        while not self._complete and not self._client_left:
            if limit is not None and (self._request_sent or self._uploaded >= limit):
                self.capture.disconnected = True
                break
            if self._request_sent or self._reading_source:
                await self._change()
            elif (event := await self._request_event(limit)) is not None:
                return event
        if self._told_of_disconnect:  # an app that keeps asking must not hold the loop
            await checkpoint()
        self._told_of_disconnect = True
        return {"type": "http.disconnect"}

    async def _request_event(self, limit: int | None) -> Message | None:
        source = self._request.body
        if not isinstance(source, BodyStream):
            self._unsent = source
        elif self._offset == len(self._unsent):
            if not await self._refill(source):
                return None
            self._request_sent = not self._unsent
        size = self._request.simulated.get("chunk_size", DEFAULT_CHUNK_SIZE)
        size = size if limit is None else min(size, limit - self._uploaded)
        chunk = self._unsent[self._offset : self._offset + size]
        self._offset += len(chunk)
        self._uploaded += len(chunk)
        if isinstance(source, bytes):
            self._request_sent = self._offset == len(source)
        return {"type": "http.request", "body": chunk, "more_body": not self._request_sent}

    async def _refill(self, source: BodyStream) -> bool:
        self._reading_source = True
        try:
            await checkpoint()
            self._unsent, self._offset = await source.aread(), 0
        except Exception as error:  # the test's own iterator failed, and its request says so
            self._failure = error
            self.close()
            return False
        finally:
            self._reading_source = False
            self._announce()
        return True
