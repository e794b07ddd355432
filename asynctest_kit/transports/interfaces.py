"""The base classes of the transports, which are all that a client knows of them."""

from abc import ABC, abstractmethod
from collections.abc import Awaitable, Sequence
from typing import NamedTuple

from asynctest_kit.apps.error_capture import ErrorCapture
from asynctest_kit.http.headers import Field
from asynctest_kit.http.request import Request


class Exchange(ABC):
    """One request and its response. A response that breaks off raises BrokenResponse."""

    capture: ErrorCapture
    # The head, once `start` has returned.
    status: int
    reason: str
    fields: Sequence[Field]

    def launch(self) -> Awaitable[None] | None:
        """Set the app going, if it is in memory. Awaiting the result gives it one turn, no more."""
        return None

    def whole_body(self) -> bytes | None:
        """Return the body, if the app's whole call is over and nothing has been read.

        The head is then there too, and `start` has nothing to do. `read` still gives the body.
        """
        return None

    @abstractmethod
    async def start(self) -> None:
        """Send the request, and wait for the head of the response."""

    @abstractmethod
    async def read(self) -> bytes:
        """Return the next piece of the body, or b"" at its end."""

    @abstractmethod
    def close(self) -> None:
        """Let go, at any stage. An app that hasn't finished sees a disconnect. Safe to repeat."""

    def abandon(self) -> None:
        """Close, and give up on the response: the app's error, past or future, is lost."""
        try:
            self.close()
        finally:
            self.capture.release()


class Close(NamedTuple):
    """The end of a WebSocket."""

    code: int
    reason: str = ""


#: The code for a connection that ended without a close frame (RFC 6455, 7.4.1).
ABNORMAL_CLOSURE = 1006


class WebSocketExchange(Exchange):
    """An exchange that carries messages if its status is 101. Any other is a refusal."""

    subprotocol: str | None = None
    _wrote_in_vain = False

    @abstractmethod
    async def send(self, message: str | bytes | Close) -> bool:
        """Send a message or a close frame. False means that the other end has closed."""

    @abstractmethod
    async def receive(self) -> str | bytes | Close:
        """Return the next message. After the last, return how the connection closed."""

    def _write_in_vain(self) -> bool:
        """The result of `send` after the other end closed: as with TCP, the first seems to work."""
        known, self._wrote_in_vain = self._wrote_in_vain, True
        return not known


class Transport(ABC):
    """A way to reach an app. It makes exchanges, which send nothing until they are started."""

    #: True if exchanges call the app directly and never wait, so that they need no loop.
    inline = False

    def __init__(self, validate: bool) -> None:
        self.validate = validate
        self.open_exchanges: set[Exchange] = set()

    @abstractmethod
    def exchange(self, request: Request) -> Exchange:
        """Return the exchange for an HTTP request."""

    def websocket(self, request: Request, subprotocols: Sequence[str]) -> WebSocketExchange:
        """Return the exchange for a WebSocket handshake."""
        raise TypeError("A WSGI app cannot speak WebSocket. ASGI, Tornado and aiohttp apps can.")

    def close(self) -> None:
        """Close the exchanges that are still open."""
        for exchange in list(self.open_exchanges):
            exchange.abandon()
