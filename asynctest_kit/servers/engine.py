"""What every kind of live server has in common: its life cycle and its requests in flight."""

import socket
import ssl
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

from asynctest_kit.apps.detect import AppKind
from asynctest_kit.apps.error_capture import APP_GRACE, ErrorCapture, Unrevealed, claim_request
from asynctest_kit.backends.flag import Flag
from asynctest_kit.deadlines.scopes import TimeLimit


class Requests:
    """The requests that a server's app is working on."""

    def __init__(self, port: int) -> None:
        self.lost = Unrevealed()
        self._port = port
        self._cancellers: dict[ErrorCapture, Callable[[], object]] = {}

    def claim(self, peer: Any) -> ErrorCapture:
        """Return the capture for a request that has just come from the address `peer`."""
        return claim_request(peer[1] if peer else 0, self._port, self.lost)

    def begin(self, capture: ErrorCapture, cancel: Callable[[], object]) -> None:
        """Note that a handler has started, and how to cancel it."""
        capture.handler_over = Flag()
        self._cancellers[capture] = cancel

    def end(self, capture: ErrorCapture) -> None:
        """Note that a handler is over."""
        self._cancellers.pop(capture, None)
        if capture.handler_over is not None:
            capture.handler_over.set()

    async def drain(self) -> None:
        """Let the handlers end, then cancel the rest. One that ignores this is left behind."""
        await self._wait()
        for cancel in list(self._cancellers.values()):
            cancel()
        await self._wait()

    async def _wait(self) -> None:
        if self._cancellers:
            with TimeLimit(APP_GRACE):
                while self._cancellers:
                    await next(iter(self._cancellers)).ended()


class Engine(ABC):
    """Serves one app on a listening socket, which stays the caller's to close."""

    #: The underlying library's own server, runner or configuration.
    native: Any = None

    def __init__(
        self,
        app: Any,
        kind: AppKind,
        sock: socket.socket,
        ssl_context: ssl.SSLContext | None,
        options: Mapping[str, Any],
    ) -> None:
        self.app = app
        self.kind = kind
        self.sock = sock
        self.ssl_context = ssl_context
        self.options = options
        self.requests = Requests(sock.getsockname()[1])

    @abstractmethod
    async def start(self) -> None:
        """Start accepting connections. On failure, leave nothing behind."""

    @abstractmethod
    def stop_accepting(self) -> None:
        """Take the listening socket off the loop."""

    @abstractmethod
    async def disconnect(self) -> None:
        """Drop every open connection, without waiting for any peer."""

    async def settle(self) -> None:
        """Return to the state of a new server: no connection, and no handler at work."""
        await self.disconnect()
        await self.requests.drain()

    async def stop(self) -> None:
        """End the connections and handlers of a server that has stopped accepting."""
        await self.settle()


def check_options(options: Mapping[str, Any], known: Collection[str], server: str) -> None:
    """Refuse the options that `server` would not honour."""
    if unknown := [name for name in options if name not in known]:
        raise ValueError(
            f"The server options {unknown} do not apply to {server}. "
            f"These do: {', '.join(sorted(known))}."
        )
