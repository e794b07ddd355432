"""A listener for the servers that are asyncio protocols, which can drop all its connections.

`loop.create_server` forgets a connection while it is being set up or shaking hands, so closing
such a server can leak it or wait for the peer. This listener knows each socket from the start.
"""

import asyncio
import socket
import ssl
from collections.abc import Callable

from asynctest_kit.backends.portable import checkpoint
from asynctest_kit.sockets.ports import hang_up

# A hung-up connection closes within a few turns of the loop; this only bounds the wait.
_CLOSING_TURNS = 50
_FIRST_SWEEP = 64


class Listener:
    """An acceptor that gives each connection of `sock` a protocol from `factory`."""

    def __init__(
        self,
        sock: socket.socket,
        factory: Callable[[], asyncio.Protocol],
        ssl_context: ssl.SSLContext | None,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._sock = sock
        self._factory = factory
        self._ssl_context = ssl_context
        self._connections: dict[socket.socket, asyncio.Task[asyncio.Transport | None]] = {}
        self._sweep_at = _FIRST_SWEEP
        self._acceptor: asyncio.Task[None] | None = None
        try:
            self._loop.add_reader(sock.fileno(), self._accept_one)
        except NotImplementedError:  # the default loop of Windows
            self._acceptor = self._loop.create_task(self._accept_forever())

    def stop_accepting(self) -> None:
        """Take the listening socket off the loop."""
        if self._acceptor is None:
            self._loop.remove_reader(self._sock.fileno())
        else:
            self._acceptor.cancel()

    async def disconnect(self) -> None:
        """Drop every connection, and return when the loop has closed them."""
        connections, self._connections = self._connections, {}
        for _ in range(_CLOSING_TURNS):
            connections = _still_open(connections)
            if not connections:
                return
            for sock, opening in connections.items():
                if opening.done() and not opening.cancelled() and (transport := opening.result()):
                    _abort(transport)
                hang_up(sock)
            await checkpoint()

    def _accept_one(self) -> None:
        try:
            sock, _ = self._sock.accept()
        except (BlockingIOError, InterruptedError, ConnectionAbortedError):
            return
        except OSError:  # out of descriptors: report it once, not on every turn of the loop
            self.stop_accepting()
            raise
        self._adopt(sock)

    async def _accept_forever(self) -> None:
        while True:
            sock, _ = await self._loop.sock_accept(self._sock)
            self._adopt(sock)

    def _adopt(self, sock: socket.socket) -> None:
        if len(self._connections) >= self._sweep_at:
            self._connections = _still_open(self._connections)
            self._sweep_at = _FIRST_SWEEP + 2 * len(self._connections)
        self._connections[sock] = self._loop.create_task(self._open(sock))

    async def _open(self, sock: socket.socket) -> asyncio.Transport | None:
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            transport, _ = await self._loop.connect_accepted_socket(
                self._factory, sock, ssl=self._ssl_context
            )
        except OSError:  # a failed handshake is the client's to report
            return None
        return transport


def _still_open(
    connections: dict[socket.socket, asyncio.Task[asyncio.Transport | None]],
) -> dict[socket.socket, asyncio.Task[asyncio.Transport | None]]:
    return {s: task for s, task in connections.items() if s.fileno() != -1 or not task.done()}


def _abort(transport: asyncio.Transport) -> None:
    try:
        transport.abort()
    except AttributeError:  # a TLS transport that was closed twice, before Python 3.12.8
        pass
