"""Sockets that are bound but not listening, so that a connection to one is refused."""

import socket
import sys

from asynctest_kit.servers import ports

#: Whether sockets get SO_REUSEADDR. On Windows it would let others take the port over.
REUSE_ADDRESS = sys.platform not in ("win32", "cygwin")


def get_port_socket(host: str, port: int, family: socket.AddressFamily) -> socket.socket:
    """Return a TCP socket that is bound to `host` and `port`."""
    sock = socket.socket(family)
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, REUSE_ADDRESS)
        sock.bind((host, port))
    except BaseException:
        sock.close()
        raise
    return sock


def get_unused_port_socket(
    host: str, family: socket.AddressFamily = socket.AF_INET
) -> socket.socket:
    """Return a TCP socket that is bound to a free port of `host`."""
    return get_port_socket(host, 0, family)


def unused_port() -> int:
    """Return a TCP port that is free now."""
    return ports.get_unused_port()
