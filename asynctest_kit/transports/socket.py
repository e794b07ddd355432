"""The transport over a socket: HTTP/1.1 by h11, and WebSocket frames by wsproto.

Each request has a connection of its own, so none affects the next.
"""

import functools
import ssl
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import anyio
import h11
from wsproto import connection as frames
from wsproto import events
from wsproto.connection import ConnectionState

from asynctest_kit.apps.error_capture import ErrorCapture, UnrevealedErrors, expect_request
from asynctest_kit.backends.portable import checkpoint, spawn
from asynctest_kit.core.interfaces import BackgroundTask
from asynctest_kit.http.bodies import BodyStream
from asynctest_kit.http.errors import BrokenResponse, too_large
from asynctest_kit.http.headers import first_value
from asynctest_kit.http.request import Request
from asynctest_kit.http.response_rules import REASONS
from asynctest_kit.http.urls import Origin
from asynctest_kit.http.websocket_handshake import fault_in_answer
from asynctest_kit.sockets.connection import Connection
from asynctest_kit.sockets.private_apis import accept_close_code_1014
from asynctest_kit.transports.interfaces import (
    ABNORMAL_CLOSURE,
    Close,
    Exchange,
    Transport,
    WebSocketExchange,
)

MAX_HEAD_SIZE = 1024 * 1024


class SocketTransport(Transport):
    """A transport to a live server. `ssl_context` returns the context for an HTTPS origin."""

    def __init__(
        self, ssl_context: Callable[[Origin], ssl.SSLContext], max_message_size: int, validate: bool
    ) -> None:
        super().__init__(validate)
        self.max_message_size = max_message_size
        self.ssl_context = ssl_context

    def exchange(self, request: Request) -> Exchange:
        return SocketExchange(self, request)

    def websocket(self, request: Request, subprotocols: Sequence[str]) -> WebSocketExchange:
        return SocketWebSocket(self, request)


class SocketExchange(Exchange):
    """A request on a new connection."""

    _connection: Connection | None = None
    _uploader: BackgroundTask | None = None
    _upload_error: Exception | None = None

    def __init__(self, transport: SocketTransport, request: Request) -> None:
        if request.simulated:
            raise ValueError(
                f"{min(request.simulated)}= can only be simulated in memory, and this request goes "
                "over a socket. Use transport='memory', or leave it out."
            )
        self.capture = ErrorCapture(UnrevealedErrors())  # stands in until there is a connection
        self.status = 0
        self._transport = transport
        self._request = request
        self._http = h11.Connection(h11.CLIENT, MAX_HEAD_SIZE)

    async def start(self) -> None:
        origin = self._request.origin
        context = self._transport.ssl_context(origin) if origin.scheme == "https" else None
        self._connection = connection = await Connection.open(origin, context)
        self._transport.open_exchanges.add(self)
        self.capture = expect_request(connection.local_port, origin.port)
        self.capture.validate = self._transport.validate
        self._begin_sending(connection)
        head = await self._next_event()
        while isinstance(head, h11.InformationalResponse) and head.status_code != 101:
            head = await self._next_event()
        assert isinstance(head, h11.Response | h11.InformationalResponse)
        self.status = head.status_code
        # hypercorn sends no reason phrase.
        sent = head.reason.decode("latin-1")
        self.reason = self.capture.reason or sent or REASONS.get(self.status, "")
        self.fields = [(n.decode(), v.decode("latin-1")) for n, v in head.headers.raw_items()]

    async def read(self) -> bytes:
        while self._http.their_state is h11.SEND_BODY:
            event = await self._next_event()
            if isinstance(event, h11.Data) and event.data:
                return bytes(event.data)
        return b""

    def close(self) -> None:
        self._transport.open_exchanges.discard(self)
        if self._uploader is not None:
            self._uploader.cancel()
        if self._connection is not None:
            self._connection.close()

    def _begin_sending(self, connection: Connection) -> None:
        request, send = self._request, self._http.send
        fields = [(name.encode(), value.encode("latin-1")) for name, value in request.fields]
        data = send(h11.Request(method=request.method, target=request.target, headers=fields))
        stream = request.body if isinstance(request.body, BodyStream) else None
        if isinstance(request.body, bytes):
            if request.body:
                data += send(h11.Data(request.body))
            data += send(h11.EndOfMessage())
        try:
            rest = connection.send_some(data)
        except OSError:  # reading will tell what became of the connection
            return
        if rest or stream:
            # In a task of its own, as the server may answer before it has read everything.
            upload = functools.partial(self._upload, connection, rest, stream)
            self._uploader = spawn(upload, name=f"the upload of {request}")

    async def _upload(
        self, connection: Connection, data: bytes | memoryview, stream: BodyStream | None
    ) -> None:
        while True:
            try:
                await connection.send(data)
            except OSError:
                return
            if stream is None:
                return
            await checkpoint()
            try:
                chunk = await stream.aread()
            except Exception as error:
                self._upload_error = error
                connection.close()
                return
            data = self._http.send(h11.Data(chunk) if chunk else h11.EndOfMessage())
            stream = stream if chunk else None

    async def _next_event(self) -> object:
        assert self._connection is not None
        ended = False
        while True:
            try:
                event = self._http.next_event()
            except h11.RemoteProtocolError as error:
                if not ended:
                    raise BrokenResponse(f"the response is not valid HTTP: {error}.") from None
                stage = f"in mid-response ({error})" if self.status else "without a response"
                raise BrokenResponse(f"the server closed the connection {stage}.") from None
            if event is not h11.NEED_DATA:
                return event
            data = await self._connection.receive()
            if self._connection.closed:
                raise self._upload_error or BrokenResponse("the client has closed.")
            ended = not data
            self._http.receive_data(data)


class SocketWebSocket(SocketExchange, WebSocketExchange):
    """A WebSocket on a new connection. It answers pings only while the test is receiving."""

    def __init__(self, transport: SocketTransport, request: Request) -> None:
        super().__init__(transport, request)
        accept_close_code_1014()
        self._frames = frames.Connection(frames.CLIENT)
        self._received: deque[str | bytes | Close] = deque()
        self._parts: list[Any] = []
        self._size = 0
        self._writing = anyio.Lock(fast_acquire=True)
        self._unsent: deque[bytes | memoryview] = deque()

    async def start(self) -> None:
        await super().start()
        if self.status != 101:
            return
        if fault := fault_in_answer(self._request, self.fields):
            raise BrokenResponse(f"{fault} (RFC 6455, 4.1).")
        self.subprotocol = first_value(self.fields, "sec-websocket-protocol") or None
        self._take(self._http.trailing_data[0])

    async def send(self, message: str | bytes | Close) -> bool:
        if self._frames.state is ConnectionState.OPEN:
            self._unsent.append(self._frames.send(_event_for(message)))
        elif not self._write_in_vain():
            return False
        sent = await self._flush()
        await checkpoint()
        return sent

    async def receive(self) -> str | bytes | Close:
        assert self._connection is not None
        while not self._received:
            if data := await self._connection.receive():
                self._take(data)
            else:
                self._received.append(Close(ABNORMAL_CLOSURE))
        message = self._received[0]
        return message if isinstance(message, Close) else self._received.popleft()

    def _take(self, data: bytes) -> None:
        self._frames.receive_data(data)
        for event in self._frames.events():
            if isinstance(event, events.Message):
                self._add_part(event)
            elif isinstance(event, events.Ping):
                if self._frames.state is ConnectionState.OPEN:
                    self._unsent.append(self._frames.send(event.response()))
            elif isinstance(event, events.CloseConnection):
                # wsproto reports a malformed frame this way too, with the connection still open.
                if self._frames.state is not ConnectionState.CLOSED:
                    self._unsent.append(self._frames.send(event.response()))
                self._received.append(Close(int(event.code), event.reason or ""))
                break
        self._send_what_fits()

    def _add_part(self, event: events.Message[Any]) -> None:
        self._parts.append(event.data)
        self._size += len(event.data)
        if self._size > self._transport.max_message_size:
            raise too_large("A WebSocket message", self._transport.max_message_size)
        if event.message_finished:
            empty: Any = "" if isinstance(event, events.TextMessage) else b""
            self._received.append(empty.join(self._parts))
            self._parts, self._size = [], 0

    def _send_what_fits(self) -> bool:
        assert self._connection is not None
        try:
            while self._unsent:
                if rest := self._connection.send_some(self._unsent[0]):
                    self._unsent[0] = rest
                    break
                self._unsent.popleft()
        except OSError:
            self._unsent.clear()
            return False
        return True

    async def _flush(self) -> bool:
        assert self._connection is not None
        async with self._writing:  # only one task may wait for room
            while (alive := self._send_what_fits()) and self._unsent:
                await self._connection.writable()
        return alive


def _event_for(message: str | bytes | Close) -> events.Event:
    if isinstance(message, Close):
        return events.CloseConnection(*message)
    return events.TextMessage(message) if isinstance(message, str) else events.BytesMessage(message)
