"""The test's end of a WebSocket, on any transport."""

from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import Any, NoReturn, Self, TypeVar, cast

import anyio

from asynctest_kit.apps.running_calls import APP_GRACE
from asynctest_kit.client.request_flow import RequestFlow
from asynctest_kit.client.sync_bridge import SyncRunner, Timeout
from asynctest_kit.deadlines.scopes import TimeLimit
from asynctest_kit.extras import require
from asynctest_kit.http import websocket_handshake
from asynctest_kit.http.bodies import encode_json
from asynctest_kit.http.errors import WebSocketClosed, too_large
from asynctest_kit.http.response import ResponseHead, WebSocketRefused
from asynctest_kit.http.sse import parse_json
from asynctest_kit.transports.interfaces import ABNORMAL_CLOSURE, Close, WebSocketExchange

Result = TypeVar("Result")

_CRASH_CODES = (ABNORMAL_CLOSURE, 1011)
_NORMAL_CODES = (1000, 1001, 1005)


class _OpenWebSocket:
    """The state of an open WebSocket, which its async and sync faces share."""

    closed: Close | None = None

    def __init__(self, flow: RequestFlow) -> None:
        self.flow = flow
        self.exchange = cast(WebSocketExchange, flow.exchange)
        self.head = flow.head(ResponseHead)
        self._reading = anyio.Lock(fast_acquire=True)

    async def send(self, message: str | bytes) -> None:
        with self.flow.deadline("Sending on the WebSocket of "):
            if self.closed is None and await self.exchange.send(message):
                return
            await self._raise_closed(self.closed or await self._last())

    async def receive(self, timeout: Timeout) -> str | bytes:
        with self.flow.deadline("The wait for a message on the WebSocket of ", timeout):
            message = await self._next()
            if isinstance(message, Close):
                await self._raise_closed(message)
            if len(message) > (limit := self.flow.session.max_body_size):
                raise too_large("A WebSocket message", limit)
            return message

    async def close(self, code: int, reason: str) -> None:
        if (
            not websocket_handshake.is_close_code(code)
            or websocket_handshake.fit_reason(reason) != reason
        ):
            raise ValueError(
                f"A WebSocket cannot close with {code!r}, {reason!r}. The code is 1000 to 1003, "
                "1007 to 1014, or 3000 to 4999, and the reason has at most 123 bytes."
            )
        try:
            if self.closed is None:
                # The server answers with a close frame, unless its own has crossed ours.
                with TimeLimit(APP_GRACE):
                    await self.exchange.send(Close(code, reason))
                    await self._last()
        finally:
            self.closed = self.closed or Close(code, reason)
        await self.flow.leave()

    async def _next(self) -> str | bytes | Close:
        async with self._reading:
            message = self.closed or await self.exchange.receive()
        if isinstance(message, Close):
            self.closed = message
        return message

    async def _last(self) -> Close:
        while not isinstance(message := await self._next(), Close):
            pass
        return message

    async def _raise_closed(self, closed: Close) -> NoReturn:
        if closed.code in _CRASH_CODES:
            await self.flow.collect_app_error(broken=True)
        error, cause = WebSocketClosed(*closed), self.flow.app_error
        if cause is not None:
            error.add_note(f"The app raised {type(cause).__name__}: {cause}")
        raise error from cause


class _WebSocketState:
    """The base class of both kinds of WebSocket."""

    def __init__(self, socket: _OpenWebSocket) -> None:
        self._socket = socket
        #: The server's answer to the handshake.
        self.response = socket.head
        #: The headers of that answer.
        self.headers = socket.head.headers
        #: The subprotocol that the app chose, or None.
        self.subprotocol = socket.exchange.subprotocol

    def __repr__(self) -> str:
        state = f"closed with {self.close_code}" if self.closed else "open"
        return f"<{type(self).__name__} to {self.response.url}, {state}>"

    @property
    def closed(self) -> bool:
        """Whether the test has closed the WebSocket, or has found it closed."""
        return self._socket.closed is not None

    @property
    def close_code(self) -> int | None:
        """The close code, or None while open. 1006 means that no close frame came."""
        return None if self._socket.closed is None else self._socket.closed.code

    @property
    def close_reason(self) -> str | None:
        """The reason in the close frame, or None while open."""
        return None if self._socket.closed is None else self._socket.closed.reason

    @property
    def app_error(self) -> BaseException | None:
        """The app's exception, once a send or receive has found that it ended the connection."""
        return self._socket.flow.app_error


class AsyncWebSocket(_WebSocketState):
    """An open WebSocket. Once it has closed, sending and receiving raise WebSocketClosed."""

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> str | bytes:
        try:
            return await self.receive()
        except WebSocketClosed as closed:
            if closed.code in _NORMAL_CODES:
                raise StopAsyncIteration from None
            raise

    async def send_text(self, text: str) -> None:
        """Send a text message."""
        if not isinstance(text, str):
            raise TypeError(f"send_text needs a str, not {text!r}. Use send_bytes or send_json.")
        text.encode()  # a lone surrogate cannot go in a frame
        await self._socket.send(text)

    async def send_bytes(self, data: bytes | bytearray | memoryview) -> None:
        """Send a binary message."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"send_bytes needs bytes, not {data!r}. Use send_text or send_json.")
        await self._socket.send(bytes(data))

    async def send_json(self, value: object) -> None:
        """Send `value` as JSON, in a text message."""
        await self._socket.send(encode_json(value))

    async def send_msgpack(self, value: object) -> None:
        """Send `value` as MessagePack, in a binary message."""
        await self._socket.send(require("msgpack", "send_msgpack").packb(value))

    async def receive(self, timeout: Timeout = None) -> str | bytes:
        """Return the next message, of either kind."""
        return await self._socket.receive(timeout)

    async def receive_text(self, timeout: Timeout = None) -> str:
        """Return the next message, which must be text."""
        if not isinstance(message := await self.receive(timeout), str):
            raise TypeError(f"Expected a text message, but got the binary {message[:200]!r}.")
        return message

    async def receive_bytes(self, timeout: Timeout = None) -> bytes:
        """Return the next message, which must be binary."""
        if not isinstance(message := await self.receive(timeout), bytes):
            raise TypeError(f"Expected a binary message, but got the text {message[:200]!r}.")
        return message

    async def receive_json(self, timeout: Timeout = None) -> Any:
        """Return the next message, of either kind, parsed as JSON."""
        return parse_json(await self.receive(timeout), "The message")

    async def receive_msgpack(self, timeout: Timeout = None) -> Any:
        """Return the next message, which must be binary, parsed as MessagePack."""
        msgpack = require("msgpack", "receive_msgpack")
        message = await self.receive_bytes(timeout)
        try:
            return msgpack.unpackb(message, strict_map_key=False)
        except ValueError as error:
            raise ValueError(f"The message is not MessagePack: {message[:200]!r}") from error

    async def close(self, code: int = 1000, reason: str = "") -> None:
        """Close, dropping any unread messages. Leaving the `with` block does this too."""
        await self._socket.close(code, reason)


class WebSocket(_WebSocketState):
    """An open WebSocket. Once it has closed, sending and receiving raise WebSocketClosed."""

    def __init__(self, opened: AsyncWebSocket, run: SyncRunner) -> None:
        super().__init__(opened._socket)
        self._async = opened
        self._run = run

    def __iter__(self) -> Iterator[str | bytes]:
        return iter(lambda: self._do(lambda: anext(self._async, None)), None)

    def send_text(self, text: str) -> None:
        """Send a text message."""
        self._do(lambda: self._async.send_text(text))

    def send_bytes(self, data: bytes | bytearray | memoryview) -> None:
        """Send a binary message."""
        self._do(lambda: self._async.send_bytes(data))

    def send_json(self, value: object) -> None:
        """Send `value` as JSON, in a text message."""
        self._do(lambda: self._async.send_json(value))

    def send_msgpack(self, value: object) -> None:
        """Send `value` as MessagePack, in a binary message."""
        self._do(lambda: self._async.send_msgpack(value))

    def receive(self, timeout: Timeout = None) -> str | bytes:
        """Return the next message, of either kind."""
        return self._do(lambda: self._async.receive(timeout), timeout)

    def receive_text(self, timeout: Timeout = None) -> str:
        """Return the next message, which must be text."""
        return self._do(lambda: self._async.receive_text(timeout), timeout)

    def receive_bytes(self, timeout: Timeout = None) -> bytes:
        """Return the next message, which must be binary."""
        return self._do(lambda: self._async.receive_bytes(timeout), timeout)

    def receive_json(self, timeout: Timeout = None) -> Any:
        """Return the next message, of either kind, parsed as JSON."""
        return self._do(lambda: self._async.receive_json(timeout), timeout)

    def receive_msgpack(self, timeout: Timeout = None) -> Any:
        """Return the next message, which must be binary, parsed as MessagePack."""
        return self._do(lambda: self._async.receive_msgpack(timeout), timeout)

    def close(self, code: int = 1000, reason: str = "") -> None:
        """Close, dropping any unread messages. Leaving the `with` block does this too."""
        self._do(lambda: self._async.close(code, reason))

    def _do(self, step: Callable[[], Awaitable[Result]], timeout: Timeout = None) -> Result:
        return self._run(step, self._socket.flow.seconds(timeout))


async def open_websocket(
    subprotocols: Sequence[str], flow: RequestFlow
) -> tuple[AsyncWebSocket, Callable[[], Awaitable[None]]]:
    """Shake hands. Return the WebSocket and how to close it, or raise WebSocketRefused."""
    flow.request = websocket_handshake.as_handshake(flow.request, subprotocols)
    await flow.open(lambda request: flow.transport.websocket(request, subprotocols))
    if flow.exchange.status != 101:
        response = await flow.complete()
        message = f"The WebSocket was refused: {response._summary()}"
        raise WebSocketRefused(message, response) from response.app_error
    opened = AsyncWebSocket(_OpenWebSocket(flow))
    return opened, opened.close
