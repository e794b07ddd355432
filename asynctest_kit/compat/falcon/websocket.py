"""A WebSocket client for an ASGI app, with Falcon's exceptions and close codes.

Each send and receive gives the other side the turns of the loop that Falcon's simulator gives it,
since suites assert on what the app has done by then.
"""

import asyncio
import enum
import json
import sys
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from falcon import errors

from asynctest_kit.backends.flag import Flag
from asynctest_kit.backends.portable import checkpoint
from asynctest_kit.compat.falcon import app_task
from asynctest_kit.core.running_test import default_timeout
from asynctest_kit.deadlines.scopes import Deadline
from asynctest_kit.extras import require

Event = Mapping[str, Any]

_NORMAL, _ABNORMAL, _SERVER_ERROR, _FORBIDDEN = 1000, 1006, 1011, 3403
#: Falcon refuses a handshake with 3000 plus the HTTP status.
_HTTP_CODES = range(3000, 4000)
_REFUSALS: dict[int | None, type[errors.WebSocketDisconnected]] = {
    _SERVER_ERROR: errors.WebSocketServerError,
    3404: errors.WebSocketPathNotFound,
    3405: errors.WebSocketHandlerNotFound,
}
_TURNS_AFTER_HANDSHAKE = 2
_TURNS_BEFORE_CLOSE = 3
# What Falcon's `asyncio.wait_for` takes to start, and again to return.
_WAIT_FOR_TURNS = 2 if sys.version_info < (3, 12) else 0
# Falcon polls for messages, and so may see one a turn sooner than a sleeper. A long wait sleeps.
_POLLS = 50
_HANDSHAKE_SECONDS = 5

_WebSocketState = enum.Enum("_WebSocketState", "CONNECT HANDSHAKE ACCEPTED DENIED CLOSED")


async def _pass_turns(count: int) -> None:
    for _ in range(count):
        await checkpoint()


class ASGIWebSocketSimulator:
    """The client's end of a WebSocket. `ASGIConductor.simulate_ws` gives one.

    `_emit` and `_collect` are the app's `receive` and `send`. They keep Falcon's names, as a test
    that calls an app by hand has no other way to connect it.
    """

    close_code: int | None = None
    close_reason: str | None = None
    #: The subprotocol and the headers with which the app accepted.
    subprotocol: str | None = None
    headers: list[tuple[bytes, bytes]] | None = None

    def __init__(self, _timeout: float | None = None) -> None:
        self._timeout = _timeout
        self._state = _WebSocketState.CONNECT
        self._for_app: deque[Event] = deque()
        self._for_client: deque[Event] = deque()
        self._app_knows_of_close = False
        self._app_task: asyncio.Task[Any] | None = None
        self._changed = Flag()

    @property
    def ready(self) -> bool:
        """Whether the app has accepted, and neither side has closed."""
        return self._state is _WebSocketState.ACCEPTED

    @property
    def closed(self) -> bool:
        """Whether the app has refused, or either side has closed."""
        return self._state in (_WebSocketState.DENIED, _WebSocketState.CLOSED)

    async def wait_ready(self, timeout: float | None = None) -> None:
        """Wait for the app to accept. Raise WebSocketDisconnected if it refuses."""
        seconds = timeout or self._timeout or min(_HANDSHAKE_SECONDS, default_timeout())
        hint = "The responder, or a middleware before it, has to accept or close the connection."
        await self._await_app(lambda: self.ready, seconds, "The WebSocket handshake", hint)
        await _pass_turns(_WAIT_FOR_TURNS)
        self._check_open()

    async def close(self, code: int | None = None, reason: str | None = None) -> None:
        """Close the connection, by default with code 1000, unless it is closed."""
        await _pass_turns(_TURNS_BEFORE_CLOSE)
        if not self.closed:
            self._end(_WebSocketState.CLOSED, _NORMAL if code is None else code, reason or "")

    async def send_text(self, payload: str) -> None:
        """Send a text message."""
        if not isinstance(payload, str):
            raise TypeError(f"send_text() takes a str, not {payload!r:.80}. See send_data().")
        await self._send({"text": payload})

    async def send_data(self, payload: bytes | bytearray | memoryview) -> None:
        """Send a binary message."""
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise TypeError(f"send_data() takes bytes, not {payload!r:.80}. See send_text().")
        await self._send({"bytes": bytes(payload)})

    async def send_json(self, media: object) -> None:
        """Send `media` as JSON, in a text message."""
        await self.send_text(json.dumps(media))

    async def send_msgpack(self, media: object) -> None:
        """Send `media` as MessagePack, in a binary message."""
        await self.send_data(require("msgpack", "send_msgpack()").packb(media))

    async def receive_text(self) -> str:
        """Return the next message. Raise PayloadTypeError if it is binary."""
        text: str = await self._receive("text", "TEXT", "BINARY")
        return text

    async def receive_data(self) -> bytes:
        """Return the next message. Raise PayloadTypeError if it is text."""
        data: bytes = await self._receive("bytes", "BINARY", "TEXT")
        return data

    async def receive_json(self) -> Any:
        """Return the JSON in the next message, which must be text."""
        return json.loads(await self.receive_text())

    async def receive_msgpack(self) -> Any:
        """Return the MessagePack value in the next message, which must be binary."""
        return require("msgpack", "receive_msgpack()").unpackb(await self.receive_data())

    async def _send(self, payload: Event) -> None:
        self._check_open()
        self._for_app.append({"type": "websocket.receive", **payload})
        self._announce()
        await checkpoint()

    async def _receive(self, key: str, wanted: str, other: str) -> Any:
        self._check_open()
        what = "Waiting for a WebSocket message"
        await self._await_app(lambda: bool(self._for_client), default_timeout(), what)
        if not self._for_client:
            self._check_open()
        if (payload := self._for_client.popleft().get(key)) is None:
            raise errors.PayloadTypeError(f"Expected {wanted} payload but got {other} instead")
        return payload

    def _check_open(self) -> None:
        if self._state is _WebSocketState.DENIED:
            raise _REFUSALS.get(self.close_code, errors.WebSocketDisconnected)(self.close_code)
        if self.closed:
            raise errors.WebSocketDisconnected(self.close_code)
        if not self.ready:
            raise errors.OperationNotAllowed("The WebSocket has not yet been accepted by the app.")

    async def _await_app(
        self, condition: Callable[[], bool], seconds: float, what: str, hint: str = ""
    ) -> None:
        """Wait for `condition()` or a close. If the app crashes first, raise its error."""
        task = self._app_task

        def crashed() -> bool:
            return bool(task and task.done() and not task.cancelled() and task.exception())

        if not condition() and not self.closed:
            with Deadline(seconds, what, hint):
                await self._until(lambda: condition() or self.closed or crashed())
            if task and not condition() and not self.closed:
                task.result()

    # Between the two sides

    async def _until(self, condition: Callable[[], bool]) -> None:
        polls = iter(range(_POLLS if self.ready else 0, 0, -1))
        while not condition():
            await (checkpoint() if next(polls, 0) else self._changed.wait())

    def _announce(self, _cause: object = None) -> None:
        changed, self._changed = self._changed, Flag()
        changed.set()

    def _end(self, state: _WebSocketState, code: int, reason: str) -> None:
        self._state, self.close_code, self.close_reason = state, code, reason
        self._announce()

    # The app's side

    async def _emit(self) -> Event:
        if self._state is _WebSocketState.CONNECT:
            self._state = _WebSocketState.HANDSHAKE
            return {"type": "websocket.connect"}
        if self.closed and not self._for_app:
            await checkpoint()
        await self._until(lambda: bool(self._for_app) or self.closed)
        if self._for_app:
            return self._for_app.popleft()
        if self._app_knows_of_close:
            raise errors.OperationNotAllowed(
                "The websocket.disconnect event has already been emitted. On a server, this "
                "receive() could wait for ever."
            )
        self._app_knows_of_close = True
        reason = {"reason": self.close_reason} if self.close_reason else {}
        return {"type": "websocket.disconnect", "code": self.close_code, **reason}

    async def _collect(self, event: Event) -> None:
        if self.closed:
            raise errors.WebSocketDisconnected(self.close_code)
        kind = event["type"]
        if self._state is _WebSocketState.CONNECT:
            raise errors.OperationNotAllowed(
                f"The app sent {kind!r}, but it must receive the first websocket.connect before."
            )
        if kind == "websocket.close":
            self._take_close(event.get("code", _NORMAL), event.get("reason", ""))
        elif self.ready and kind == "websocket.send":
            self._for_client.append(event)
            self._announce()
        elif self.ready:
            raise errors.OperationNotAllowed(f"The app sent {kind!r} on an open WebSocket.")
        elif kind == "websocket.accept":
            self._state = _WebSocketState.ACCEPTED
            self.subprotocol, self.headers = event.get("subprotocol"), event.get("headers")
            self._announce()
            await checkpoint()
        else:
            raise errors.OperationNotAllowed(
                f"The app sent {kind!r}. It must accept or close before sending any other event "
                "types."
            )
        await checkpoint()

    def _take_close(self, code: int, reason: str) -> None:
        if self.ready:
            self._end(_WebSocketState.CLOSED, code, reason)
        elif code == _SERVER_ERROR or code in _HTTP_CODES:
            self._end(_WebSocketState.DENIED, code, reason)
        else:  # a server answers any other refusal with a plain 403
            self._end(_WebSocketState.DENIED, _FORBIDDEN, "403 Forbidden")


class WebSocketBlock:
    """An `async with` block for a WebSocket, whose app starts at once and must accept."""

    def __init__(self, app: Callable[..., Any], scope: Event, timeout: float | None) -> None:
        self._timeout = timeout
        self._ws = ws = ASGIWebSocketSimulator(timeout)
        self._what = f"the WebSocket {scope['path']}"
        self._task = ws._app_task = app_task.start(app(scope, ws._emit, ws._collect), self._what)
        self._task.add_done_callback(ws._announce)

    async def __aenter__(self) -> ASGIWebSocketSimulator:
        try:
            try:
                await _pass_turns(_WAIT_FOR_TURNS)
                await self._ws.wait_ready()
            finally:
                await _pass_turns(_TURNS_AFTER_HANDSHAKE)
        except (Exception, asyncio.CancelledError):
            await app_task.abort(self._task)
            raise
        return self._ws

    async def __aexit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            await app_task.leave_block(self._task, error, self._close)
        finally:
            await self._drop()

    async def _drop(self) -> None:
        # A cancelled Falcon responder leaves a reader task behind, which ends at a disconnect.
        if not self._ws.closed:
            await self._ws.close(_ABNORMAL)
            await _pass_turns(_TURNS_BEFORE_CLOSE)

    async def _close(self) -> None:
        await self._ws.close()
        hint = "The client has disconnected, but the responder goes on."
        await app_task.finish(self._task, f"Closing {self._what}", hint, self._timeout)
