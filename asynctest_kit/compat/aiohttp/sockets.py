"""Sockets that are bound but not listening, so that a connection to one is refused."""

import socket

from asynctest_kit.sockets import ports


def get_port_socket(host: str, port: int, family: socket.AddressFamily) -> socket.socket:
    """Return a TCP socket that is bound to `host` and `port`."""
    return ports.bind(host, port, family)


def get_unused_port_socket(
    host: str, family: socket.AddressFamily = socket.AF_INET
) -> socket.socket:
    """Return a TCP socket that is bound to a free port of `host`."""
    return get_port_socket(host, 0, family)


def unused_port() -> int:
    """Return a TCP port that is free now."""
    return ports.get_unused_port()
