"""A client's TCP or TLS connection, on anyio's waits for a socket.

It does not use anyio's streams, as those write and close only with `await`. A request must be able
to drop its connection at once while it is being cancelled, and to answer a ping without waiting.
"""

import contextlib
import os
import socket
import ssl

import anyio
import anyio.lowlevel

from asynctest_kit.http.urls import Origin, is_ip_address, is_loopback

_READ_SIZE = 256 * 1024
_TLS_WRITE_SIZE = 64 * 1024


class Connection:
    """A connection that one task may read, while another writes and a third closes it."""

    def __init__(self, family: int) -> None:
        self._sock = socket.socket(family)
        self._sock.setblocking(False)
        self._tls = False
        # The waits in progress: True for writing, False for reading.
        self._waits: set[bool] = set()
        self.closed = False

    @classmethod
    async def open(cls, origin: Origin, context: ssl.SSLContext | None) -> "Connection":
        """Connect to `origin`, with TLS if there is a `context`. Proxy variables play no part."""
        failure = OSError(f"{origin.host} has no address.")
        for family, address in await _addresses(origin.host):
            connection = None
            try:
                connection = cls(family)
                await connection._connect((address, origin.port))
                if context is not None:
                    await connection._start_tls(context, origin.host)
                return connection
            except BaseException as error:
                if connection is not None:
                    connection.close()
                if not isinstance(error, OSError):
                    raise
                error.add_note(f"The client could not connect to {origin}.")
                if isinstance(error, ssl.SSLError):
                    raise
                failure = error
        raise failure

    @property
    def local_port(self) -> int:
        """The port of this end."""
        return int(self._sock.getsockname()[1])

    async def receive(self) -> bytes:
        """Return the next bytes, or b"" once the connection has ended, in whatever way."""
        writing = False
        while not self.closed:
            await self._ready(writing)
            try:
                # The size is above that of a TLS record, so OpenSSL holds nothing back.
                return self._sock.recv(_READ_SIZE)
            except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError) as wanted:
                writing = isinstance(wanted, ssl.SSLWantWriteError) and True not in self._waits
            except OSError as error:
                if isinstance(error, ssl.SSLError) and not isinstance(error, ssl.SSLEOFError):
                    raise
                break
        return b""

    def send_some(self, data: bytes | memoryview) -> memoryview:
        """Write what fits without waiting, and return the rest."""
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[self._sock.send(rest[:_TLS_WRITE_SIZE] if self._tls else rest) :]
        except (BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
            pass
        return rest

    async def send(self, data: bytes | memoryview) -> None:
        """Write all of `data`."""
        while data := self.send_some(data):
            await self.writable()

    async def writable(self) -> None:
        """Wait for room to write."""
        await self._ready(writing=True)

    def close(self) -> None:
        """Close the socket, and wake whoever waits on it."""
        if not self.closed:
            self.closed = True
            if self._waits:
                with contextlib.suppress(RuntimeError):  # the waiter's loop has ended
                    anyio.notify_closing(self._sock)
            self._sock.close()

    async def _connect(self, address: tuple[str, int]) -> None:
        self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        try:
            self._sock.connect(address)
        except (BlockingIOError, InterruptedError):
            try:
                self._sock.getpeername()  # on loopback, it has connected by now
            except OSError:
                await self._ready(writing=True)
                if code := self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                    raise OSError(code, os.strerror(code)) from None

    async def _start_tls(self, context: ssl.SSLContext, host: str) -> None:
        secured = context.wrap_socket(
            self._sock, server_hostname=host, do_handshake_on_connect=False
        )
        self._sock, self._tls = secured, True
        while True:
            try:
                return secured.do_handshake()
            except (ssl.SSLWantReadError, ssl.SSLWantWriteError) as wanted:
                writing = isinstance(wanted, ssl.SSLWantWriteError)
            await self._ready(writing)

    async def _ready(self, writing: bool) -> None:
        if writing in self._waits:
            raise RuntimeError("Another task is reading this response already. Read it in one.")
        self._waits.add(writing)
        try:
            await anyio.lowlevel.checkpoint_if_cancelled()  # even if data never stops coming
            await (anyio.wait_writable if writing else anyio.wait_readable)(self._sock)
        except anyio.ClosedResourceError:
            pass  # the caller finds the socket closed
        finally:
            self._waits.discard(writing)


async def _addresses(host: str) -> list[tuple[int, str]]:
    if is_ip_address(host):
        return [(socket.AF_INET6 if ":" in host else socket.AF_INET, host)]
    if is_loopback(host):
        return [(socket.AF_INET, "127.0.0.1"), (socket.AF_INET6, "::1")]
    found = await anyio.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    return [(family, address[0]) for family, _, _, _, address in found]
