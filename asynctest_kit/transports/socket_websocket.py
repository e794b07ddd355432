"""A WebSocket over a socket: the handshake is an HTTP exchange, and wsproto does the framing."""

from collections import deque
from typing import Any

from wsproto import events
from wsproto.connection import CLIENT, Connection, ConnectionState

from asynctest_kit.backends.flag import Flag
from asynctest_kit.backends.portable import checkpoint
from asynctest_kit.http.errors import BrokenResponse, too_large
from asynctest_kit.http.headers import first_value
from asynctest_kit.http.request import Request
from asynctest_kit.http.websocket_handshake import fault_in_answer
from asynctest_kit.transports.interfaces import ABNORMAL_CLOSURE, Close, WebSocketExchange
from asynctest_kit.transports.socket import SocketExchange, SocketTransport


class SocketWebSocket(SocketExchange, WebSocketExchange):
    """It reads, and so answers pings, only while the test waits for a message."""

    _flushing: Flag | None = None

    def __init__(self, transport: SocketTransport, request: Request) -> None:
        super().__init__(transport, request)
        self._frames = Connection(CLIENT)
        self._received: deque[str | bytes | Close] = deque()
        self._parts: list[Any] = []
        self._size = 0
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
        while (alive := self._send_what_fits()) and self._unsent:
            if self._flushing is not None:  # another task waits for room already
                await self._flushing.wait()
                continue
            self._flushing = flushing = Flag()
            try:
                await self._connection.writable()
            finally:
                self._flushing = None
                flushing.set()
        return alive


def _event_for(message: str | bytes | Close) -> events.Event:
    if isinstance(message, Close):
        return events.CloseConnection(*message)
    return events.TextMessage(message) if isinstance(message, str) else events.BytesMessage(message)
