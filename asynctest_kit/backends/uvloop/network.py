"""What the test's network changes in uvloop, which looks names up and connects in C."""

import socket
from typing import Any

import uvloop

from asynctest_kit.backends.asyncio.network import Router, Wrapper, getaddrinfo


def wrappers(connect_to: Router, send_to: Router) -> list[Wrapper]:
    """Return the methods to wrap."""

    async def create_connection(
        original: Any,
        loop: Any,
        protocol_factory: Any,
        host: Any = None,
        port: Any = None,
        **options: Any,
    ) -> Any:
        if host is not None:
            if options.get("ssl") and options.get("server_hostname") is None:
                options["server_hostname"] = host
            if isinstance(port, str | bytes):
                port = socket.getaddrinfo(None, port, type=socket.SOCK_STREAM)[0][4][1]
            host, port = connect_to(options.get("family", 0), (host, port))
        return await original(loop, protocol_factory, host, port, **options)

    async def create_datagram_endpoint(
        original: Any,
        loop: Any,
        protocol_factory: Any,
        local_addr: Any = None,
        remote_addr: Any = None,
        **options: Any,
    ) -> Any:
        remote_addr = send_to(options.get("family", 0), remote_addr)
        return await original(loop, protocol_factory, local_addr, remote_addr, **options)

    async def getnameinfo(original: Any, loop: Any, sockaddr: Any, flags: int = 0) -> Any:
        return socket.getnameinfo(sockaddr, flags)

    methods = getaddrinfo, getnameinfo, create_connection, create_datagram_endpoint
    return [(uvloop.Loop, each.__name__, each) for each in methods]
