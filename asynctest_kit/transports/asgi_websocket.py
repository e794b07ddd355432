"""A WebSocket to an ASGI app in memory. It opens, refuses and closes as uvicorn does."""

from collections import deque
from functools import cached_property

from asynctest_kit.apps.asgi import events as events
from asynctest_kit.apps.asgi.scope import Message
from asynctest_kit.backends.portable import checkpoint
from asynctest_kit.http import websocket_handshake
from asynctest_kit.http.errors import ProtocolViolation
from asynctest_kit.http.headers import first_value
from asynctest_kit.http.response_rules import REASONS, Head
from asynctest_kit.transports.asgi_exchange import MAX_AHEAD, ASGIExchange
from asynctest_kit.transports.interfaces import ABNORMAL_CLOSURE, Close, WebSocketExchange

_NO_STATUS = 1005
_BURST = 32


class ClientDisconnected(OSError):
    """The error that `send` raises at an app whose WebSocket client has left."""


class MemoryWebSocket(ASGIExchange, WebSocketExchange):
    """One WebSocket to an ASGI app in memory. A refusal is an ordinary HTTP response."""

    _START, _BODY = "websocket.http.response.start", "websocket.http.response.body"

    #: The first close frame, from either side.
    _closing: Close | None = None
    _closed_by_app = False

    @cached_property
    def _inbox(self) -> deque[Message]:
        return deque([{"type": "websocket.connect"}])

    # The client's side

    async def send(self, message: str | bytes | Close) -> bool:
        if self._closing is not None or self._ended:
            return self._write_in_vain()
        if isinstance(message, Close):
            self._closing = message
            self._client_left = self.capture.disconnected = True
        else:
            key = "text" if isinstance(message, str) else "bytes"
            self._inbox.append({"type": "websocket.receive", key: message})
        self._announce()
        await checkpoint()
        return True

    async def receive(self) -> str | bytes | Close:
        while not self._chunks:
            if self._closing is not None:
                return self._closing
            if self._ended or self._client_left:
                return Close(ABNORMAL_CLOSURE)
            await self._change()
        message: str | bytes = self._pop()
        return message

    # The app's side

    async def _receive(self) -> Message:
        await self._until(
            lambda: bool(self._inbox or self._closing or self._complete or self._client_left)
        )
        if self._inbox:
            return self._inbox.popleft()
        await checkpoint()
        code, reason = self._closing or Close(
            _NO_STATUS if self.status == 101 else ABNORMAL_CLOSURE
        )
        self.capture.disconnected = True
        return {"type": "websocket.disconnect", "code": code, "reason": reason}

    async def _send(self, message: Message) -> None:
        event = events.type_of(message)
        if self._closed_by_app:
            raise ProtocolViolation(f"ASGI: the app sent {event!r} after 'websocket.close'.")
        if self._client_left:
            raise ClientDisconnected("The WebSocket's client has disconnected.")
        if self.status == 101:
            await self._send_on_open(event, message)
        elif self.status or self._violation or event == self._START:
            await super()._send(message)
        elif event == "websocket.accept":
            try:
                self._accept(message)
            except ProtocolViolation as violation:
                self._violation = violation
                raise
        elif event == "websocket.close":
            self._closed_by_app = True
            self._begin(Head(403, [("content-length", "0")], 0))
            self._add_body(b"", more=False)
        else:
            raise events.out_of_turn(event, "websocket.accept", "websocket.close", self._START)

    def _accept(self, message: Message) -> None:
        fields = [("upgrade", "websocket"), ("connection", "Upgrade")]
        fields.append(websocket_handshake.accept_field(self._request))
        self.subprotocol = events.value_of(message, "subprotocol", str)
        if self.subprotocol is not None:
            if self._validate and self.subprotocol not in self._scope["subprotocols"]:
                raise ProtocolViolation(
                    f"WebSocket: the app chose the subprotocol {self.subprotocol!r}, but the "
                    f"client offered {self._scope['subprotocols']} (RFC 6455, 4.2.2)."
                )
            fields.append(("sec-websocket-protocol", self.subprotocol))
        if message.get("headers") is not None:
            own = events.fields_of(message["headers"], self._validate)
            if self._validate and first_value(own, "sec-websocket-protocol") is not None:
                raise ProtocolViolation(
                    "ASGI: the headers of 'websocket.accept' may not include "
                    "sec-websocket-protocol. Use its 'subprotocol' key."
                )
            fields += own
        self.status, self.reason, self.fields = 101, REASONS[101], fields
        self.capture.response_started(101)
        self._announce()

    async def _send_on_open(self, event: str, message: Message) -> None:
        if event == "websocket.send":
            text = events.value_of(message, "text", str)
            if (text is None) == (message.get("bytes") is None):
                raise ProtocolViolation("ASGI: 'websocket.send' has either 'text' or 'bytes'.")
            if text is not None:
                text.encode()  # a lone surrogate cannot go in a frame
            self._push(events.body_of(message, "bytes") if text is None else text)
            self._announce()
            # On the wire, a last message and the close after it arrive together.
            if len(self._chunks) % _BURST == 0 or self._ahead > MAX_AHEAD:
                await self._let_client_run()
        elif event == "websocket.close":
            code = events.value_of(message, "code", int, 1000)
            if self._validate and not websocket_handshake.is_close_code(code):
                raise ProtocolViolation(
                    f"WebSocket: {code} is not a code that a close frame may carry. Use 1000 to "
                    "1003, 1007 to 1014, or 3000 to 4999 (RFC 6455, 7.4)."
                )
            reason = websocket_handshake.fit_reason(events.value_of(message, "reason", str, ""))
            self._closing, self._closed_by_app = Close(int(code), reason), True
            self._announce()
        else:
            raise events.out_of_turn(event, "websocket.send", "websocket.close")

    def _check_ending(self, result: object) -> None:
        self._complete = self._complete or self.status == 101
        super()._check_ending(result)
