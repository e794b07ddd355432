"""Listening sockets, and free ports on loopback."""

import selectors
import socket
import sys

LOOPBACK = "127.0.0.1"
#: Whether sockets get SO_REUSEADDR. On Windows it would let others take the port over.
REUSE_ADDRESS = sys.platform not in ("win32", "cygwin")
_BACKLOG = 1024
_ATTEMPTS = 1000

_handed_out: set[int] = set()


def family_of(address: str) -> socket.AddressFamily:
    """Return the family of a socket that can bind to `address`."""
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def bind(
    address: str, port: int, family: socket.AddressFamily, reuse_port: bool = False
) -> socket.socket:
    """Return a TCP socket that is bound to `address` and `port`."""
    sock = socket.socket(family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if REUSE_ADDRESS:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if reuse_port:
            if not hasattr(socket, "SO_REUSEPORT"):
                raise ValueError("reuse_port=True needs SO_REUSEPORT, which this platform lacks.")
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.bind((address, port))
    except BaseException as error:
        sock.close()
        error.add_note(f"This happened while binding to address {address!r}, port {port!r}.")
        raise

    return sock


def listen(address: str, port: int, reuse_port: bool = False) -> socket.socket:
    """Return a non-blocking socket that listens on `address` and `port`."""
    return prepare(bind(address, port, family_of(address), reuse_port))


def prepare(sock: socket.socket) -> socket.socket:
    """Make a bound TCP socket listen, without blocking. If it can't, it is closed."""
    try:
        if not isinstance(address := sock.getsockname(), tuple) or not address[1]:
            raise ValueError(f"A server needs a TCP socket that is bound to a port, not {sock!r}.")
        sock.setblocking(False)
        sock.listen(_BACKLOG)
    except BaseException:
        sock.close()
        raise
    return sock


def has_waiting(sock: socket.socket) -> bool:
    """Tell whether a connection waits to be accepted on a listening socket."""
    try:
        with selectors.DefaultSelector() as selector:
            selector.register(sock, selectors.EVENT_READ)
            return bool(selector.select(0))
    except (OSError, ValueError):  # another thread has closed it
        return False


def drop_waiting(sock: socket.socket) -> None:
    """Close the connections that wait to be accepted on a non-blocking socket."""
    for _ in range(_BACKLOG):
        try:
            sock.accept()[0].close()
        except BlockingIOError:
            return
        except ConnectionAbortedError:
            continue


def hang_up(sock: socket.socket) -> None:
    """Make both ends of a connection see it end, whoever owns the socket."""
    try:
        sock.shutdown(socket.SHUT_RDWR)
    except OSError:  # it has ended already
        pass


def bind_unused_port(
    reuse_port: bool = False, address: str = LOOPBACK
) -> tuple[socket.socket, int]:
    """Return a listening, non-blocking socket on a free port, and the port. Close it after use."""
    sock = listen(address, 0, reuse_port)
    return sock, sock.getsockname()[1]


def get_unused_port() -> int:
    """Return a port that is free now, and that no earlier call in this process returned.

    Another process may take it before you do. `bind_unused_port` has no such gap.
    """
    for _ in range(_ATTEMPTS):
        sock, port = bind_unused_port()
        sock.close()
        if port not in _handed_out:
            _handed_out.add(port)
            return port
    raise OSError(
        f"get_unused_port() found no new port after handing out {len(_handed_out)}. "
        "Use bind_unused_port(), which can reuse ports."
    )
