"""One side of a link: a socket with or without TLS, and the delay on what it receives.

anyio's streams can't be used here. They can't reset a connection, nor end one from a thread or
while the loop is stopped.
"""

import _socket
import contextlib
import math
import socket
import ssl
import struct
from collections import deque
from collections.abc import Callable

import anyio
import anyio.lowlevel

_READ_SIZE = 256 * 1024
#: The bytes that may be on their way in one direction, as with TCP's window.
_WINDOW = 16 * 1024 * 1024
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class Wire:
    """A TCP connection that one task may read while another writes."""

    _tls: ssl.SSLObject | None = None

    def __init__(self, sock: socket.socket) -> None:
        self._sock = sock
        sock.setblocking(False)
        with contextlib.suppress(OSError):  # the peer has reset it already
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()

    async def connect(self, address: tuple[str, int]) -> None:
        """Connect to the real `address`, even if a host stands in for that one."""
        with contextlib.suppress(BlockingIOError):
            _socket.socket.connect(self._sock, address)
        await anyio.wait_writable(self._sock)
        if code := self._sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            raise OSError(code, "The connection failed")

    async def start_tls(self, context: ssl.SSLContext, server_side: bool) -> None:
        """Shake hands."""
        tls = context.wrap_bio(self._incoming, self._outgoing, server_side)
        while self._tls is None:
            try:
                tls.do_handshake()
                self._tls = tls
            except ssl.SSLWantReadError:
                await self._write(self._outgoing.read())
                if not (data := await self._read()):
                    raise ConnectionAbortedError from None
                self._incoming.write(data)
        await self._write(self._outgoing.read())

    async def receive(self) -> bytes:
        """Return the next bytes, or b"" once the peer has closed. A reset raises OSError."""
        if self._tls is None:
            return await self._read()
        parts = []
        while True:
            try:
                if not (part := self._tls.read(_READ_SIZE)):
                    break
                parts.append(part)
            except ssl.SSLZeroReturnError:
                break
            except ssl.SSLWantReadError:
                if parts or not (data := await self._read()):
                    break
                self._incoming.write(data)
        return b"".join(parts)

    async def send(self, data: bytes) -> None:
        """Write all of `data`."""
        if self._tls is not None and data:
            self._tls.write(data)
            data = self._outgoing.read()
        await self._write(data)

    async def send_end(self) -> None:
        """Say in good order that nothing more will be sent."""
        with contextlib.suppress(OSError):
            if self._tls is not None:
                with contextlib.suppress(ssl.SSLWantReadError):
                    self._tls.unwrap()
                await self._write(self._outgoing.read())
        self.shut(socket.SHUT_WR)

    def shut(self, how: int) -> None:
        """End one direction or both at once. Any thread may call it."""
        with contextlib.suppress(OSError):  # it has ended already
            self._sock.shutdown(how)

    def has_unread_data(self) -> bool:
        """Tell whether the peer has sent something that waits. Any thread may ask."""
        try:
            return bool(_socket.socket.recv(self._sock, 1, socket.MSG_PEEK))
        except OSError:
            return False

    def close(self, reset: bool = False) -> None:
        """Close the socket, on which no task may be waiting."""
        if reset:
            with contextlib.suppress(OSError):
                self._sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        self._sock.close()

    async def _read(self) -> bytes:
        while True:
            await anyio.lowlevel.checkpoint_if_cancelled()  # even if data never stops coming
            await anyio.wait_readable(self._sock)
            with contextlib.suppress(BlockingIOError):
                return self._sock.recv(_READ_SIZE)

    async def _write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            try:
                rest = rest[self._sock.send(rest) :]
            except BlockingIOError:
                await anyio.wait_writable(self._sock)


class DelayedReader:
    """A reader of `wire` that hands each part over `latency()` seconds after it came.

    It reads on while it waits, so a long body is late once, and not once for each part.
    """

    def __init__(self, wire: Wire, latency: Callable[[], float]) -> None:
        self._wire = wire
        self._latency = latency
        self._on_the_way: deque[tuple[float, bytes | None]] = deque()
        self._size = 0
        self._has_ended = False

    async def receive(self) -> bytes | None:
        """Return the next bytes, b"" once the peer has closed, or None if it has reset."""
        waiting = self._on_the_way
        while not waiting or waiting[0][0] > anyio.current_time():
            if not waiting:
                await self._read_more()
                continue
            with anyio.CancelScope(deadline=waiting[0][0]):
                while not self._has_ended and self._size < _WINDOW:
                    await self._read_more()
                await pause(math.inf)
            break
        data = waiting.popleft()[1]
        self._size -= len(data or b"")
        return data

    async def _read_more(self) -> None:
        try:
            data = await self._wire.receive()
        except OSError:
            data = None
        self._has_ended = not data
        self._size += len(data or b"")
        self._on_the_way.append((anyio.current_time() + self._latency(), data))


async def pause(seconds: float) -> None:
    """Wait on the loop's clock. A schedule of the race finder would stretch a sleep."""
    if seconds:
        with anyio.move_on_after(seconds):
            await anyio.Event().wait()
