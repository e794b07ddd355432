"""Follow the bytes of one connection, to know where each attempt and each response begins.

Invariants:
- Nothing here does I/O, and no byte is changed: each is passed on, or lost to a fault.
- Bytes that are not HTTP are a plain stream, in which whatever the client sends is an attempt.
- A response that breaks off is never one that a client could take for a whole one.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import h11

from asynctest_kit.network.received import ReceivedRequest, RequestLog

# RFC 9110, section 9.2.2: a client may send these again by itself.
_IDEMPOTENT = ("GET", "HEAD", "OPTIONS", "TRACE", "PUT", "DELETE")
_MAX_HEAD = 1024 * 1024
# Some clients accept a head with no end, but none accepts a status line with no status.
_PART_OF_A_STATUS_LINE = len("HTTP/1.1")
_AFTER_THE_APP = ("lose_response", "truncate")


@dataclass
class Attempt:
    """One request or message of a client, and what the network does to it."""

    what: str
    #: Its client may repeat it unasked, if it finds that a kept connection has closed.
    may_be_repeated: bool = False
    #: The bytes of its body that are sure to follow, with no answer from the server.
    still_to_come: int = 0
    fault: str | None = None
    delay: float = 0.0
    response_delay: float = 0.0


class Delivery(NamedTuple):
    """What a client gets of the server's bytes."""

    data: bytes
    #: The attempt whose fault ends the connection after `data`, and in which way.
    cut: Attempt | None = None
    ending: Literal["close", "reset"] = "close"


#: Bytes for the server, with the attempt that they begin, if any. Asking for the next part means
#: that they were delivered.
Parts = Iterator[tuple[Attempt | None, bytes]]


class Stream:
    """The traffic of a protocol that the kit doesn't know."""

    #: Whether a server that has stopped sending may still be reading.
    may_be_half_closed = True
    _last = Attempt("")

    @property
    def is_idle(self) -> bool:
        """Whether closing the connection now would cut off no answer that is due."""
        return self._last.fault is None

    def from_client(self, data: bytes) -> Parts:
        """Take bytes that have reached the server's side."""
        yield self._begin("a message"), data

    def from_server(self, data: bytes) -> Delivery:
        """Take bytes that have reached the client's side."""
        if self._last.fault == "lose_response":
            return Delivery(b"", self._last, "reset")
        if self._last.fault == "truncate":
            return Delivery(data[: len(data) // 2], self._last)
        return Delivery(data)

    def _begin(self, what: str) -> Attempt | None:
        if self._last.fault is not None:
            return None  # it is part of the attempt that will fail
        self._last = Attempt(what)
        return self._last


class WebSocketStream(Stream):
    """The traffic of an open WebSocket. A message is an attempt; a ping or a close is not."""

    _held = b""
    _rest_of_frame = 0

    def from_client(self, data: bytes) -> Parts:
        data, self._held = self._held + data, b""
        while data:
            attempt = None
            if not self._rest_of_frame:
                if (size := _frame_size(data)) is None:
                    self._held = data
                    return
                self._rest_of_frame = size
                if data[0] & 0x0F in (1, 2):  # text or binary
                    attempt = self._begin("a WebSocket message")
            part, data = data[: self._rest_of_frame], data[self._rest_of_frame :]
            self._rest_of_frame -= len(part)
            yield attempt, part


def _frame_size(data: bytes) -> int | None:
    """Return the size of the frame that `data` begins (RFC 6455, section 5.2), if it shows yet."""
    if len(data) < 2:
        return None
    length, mask = data[1] & 0x7F, 4 if data[1] & 0x80 else 0
    head = 2 + {126: 2, 127: 8}.get(length, 0)
    if len(data) < head:
        return None
    return head + mask + (int.from_bytes(data[2:head]) if head > 2 else length)


class _Exchange:
    """One HTTP request, and the reader of its response."""

    #: Nothing but the end of the connection marks the end of the response.
    ends_by_closing = False

    def __init__(self, head: h11.Request, attempt: Attempt, request: ReceivedRequest) -> None:
        self.attempt = attempt
        self.request = request
        self.reader = h11.Connection(h11.CLIENT, _MAX_HEAD)
        # The reader needs only these to know whether the response has a body.
        upgrade = [each for each in head.headers if each[0] == b"upgrade"]
        self.reader.send(
            h11.Request(method=head.method, target="/", headers=[(b"host", b"host"), *upgrade])
        )
        #: The part of the response that is kept back for a fault, and the size of its head.
        self.held = b""
        self.head_size = 0

    def take_what_is_read(self) -> bytes:
        """Remove and return the held bytes that the reader has made into events."""
        size = len(self.held) - len(self.reader.trailing_data[0])
        read, self.held = self.held[:size], self.held[size:]
        return read


class HTTPTraffic(Stream):
    """The traffic of an HTTP/1 connection to `origin`. `note` is told of each response."""

    may_be_half_closed = False

    def __init__(self, origin: str, log: RequestLog, note: Callable[[str], None]) -> None:
        self._origin, self._log, self._note = origin, log, note
        self._reader = h11.Connection(h11.SERVER, _MAX_HEAD)
        self._held = b""
        self._sending: _Exchange | None = None
        self._unanswered: deque[_Exchange] = deque()
        self._was_used = False
        #: What the connection has become, once it is no longer HTTP.
        self._stream: Stream | None = None

    @property
    def is_idle(self) -> bool:
        if self._stream is not None:
            return self._stream.is_idle
        return self._was_used and not (self._unanswered or self._held)

    def from_client(self, data: bytes) -> Parts:
        while data and self._stream is None:
            self._reader.receive_data(data)
            self._held, data = self._held + data, b""
            try:
                while (event := self._reader.next_event()) is not h11.NEED_DATA:
                    if isinstance(event, h11.Request):
                        self._sending = exchange = self._new_exchange(event)
                        self._unanswered.append(exchange)
                        yield exchange.attempt, b""
                        self._log.add(exchange.request)
                    elif isinstance(event, h11.Data) and self._sending is not None:
                        self._log.add_to_body(self._sending.request, bytes(event.data))
                    else:  # the end of the request; what follows is the next one
                        data = self._reader.trailing_data[0]
                        self._held = self._held[: len(self._held) - len(data)]
                        self._reader = h11.Connection(h11.SERVER, _MAX_HEAD)
                        break
            except h11.ProtocolError:
                self._stream = Stream()
            if self._sending is not None or self._stream is not None:
                part, self._held = self._held, b""
                if self._reader.their_state is h11.IDLE:
                    self._sending = None
                yield None, part
        if data and self._stream is not None:
            yield from self._stream.from_client(data)

    def _new_exchange(self, head: h11.Request) -> _Exchange:
        fields = [(n.decode("latin-1"), v.decode("latin-1")) for n, v in head.headers.raw_items()]
        method = head.method.decode()
        request = ReceivedRequest(method, self._origin, head.target.decode("latin-1"), fields)
        attempt = Attempt(f"{method} {request.path}", self._was_used and method in _IDEMPOTENT)
        if not self._reader.they_are_waiting_for_100_continue:
            length = int(dict(head.headers).get(b"content-length", 0))
            attempt.still_to_come = length - len(self._reader.trailing_data[0])
        self._was_used = True
        return _Exchange(head, attempt, request)

    def from_server(self, data: bytes) -> Delivery:
        passed = b""
        while data and self._unanswered and self._stream is None:
            exchange = self._unanswered[0]
            exchange.reader.receive_data(data)
            exchange.held += data
            try:
                if exchange.attempt.fault in _AFTER_THE_APP:
                    broken = self._break_response(exchange)
                    return broken._replace(data=passed + broken.data)
                data = self._follow_response(exchange)
            except h11.ProtocolError:
                self._stream, data = Stream(), b""
            passed += exchange.held[: len(exchange.held) - len(data)]
            exchange.held = b""
        if self._stream is not None and data and not passed:
            return self._stream.from_server(data)
        return Delivery(passed + data)

    def _follow_response(self, exchange: _Exchange) -> bytes:
        """Read on, and return the bytes that come after the response."""
        while (event := exchange.reader.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.Response) or getattr(event, "status_code", 0) == 101:
                self._note(f"answered {exchange.attempt.what} with {event.status_code}")  # type: ignore[union-attr]
            if exchange.reader.their_state is h11.SWITCHED_PROTOCOL:
                is_websocket = exchange.request.headers.get("upgrade", "").lower() == "websocket"
                self._stream = WebSocketStream() if is_websocket else Stream()
            if self._stream is not None or isinstance(event, h11.EndOfMessage):
                self._unanswered.popleft()
                return exchange.reader.trailing_data[0]
        return b""

    def _break_response(self, exchange: _Exchange) -> Delivery:
        """Hold the response back until there is enough of it to lose or to cut in two."""
        attempt, passed = exchange.attempt, b""
        while (event := exchange.reader.next_event()) is not h11.NEED_DATA:
            if isinstance(event, h11.InformationalResponse) and event.status_code != 101:
                passed += exchange.take_what_is_read()  # the client waits for it to send its body
            elif attempt.fault == "lose_response":
                return Delivery(passed, attempt, "reset")
            elif isinstance(event, h11.Response):
                exchange.head_size = len(exchange.held) - len(exchange.reader.trailing_data[0])
                names = {name for name, _ in event.headers}
                exchange.ends_by_closing = not names & {b"content-length", b"transfer-encoding"}
            elif isinstance(event, h11.Data):
                read = exchange.take_what_is_read()
                half = read[: (exchange.head_size + len(read)) // 2]
                return Delivery(
                    passed + half, attempt, "reset" if exchange.ends_by_closing else "close"
                )
            else:  # it has no body
                return Delivery(passed + exchange.held[:_PART_OF_A_STATUS_LINE], attempt)
        return Delivery(passed)
