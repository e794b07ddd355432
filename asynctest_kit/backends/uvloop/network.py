"""What the test's network changes in uvloop, which looks names up and connects in C."""

import asyncio
import socket
from collections.abc import Iterable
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
        if "local_addr" in options:
            options["local_addr"] = _to_bind(options["local_addr"])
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
        local_addr = _to_bind(local_addr)
        if remote_addr is not None:
            return await original(loop, protocol_factory, local_addr, remote_addr, **options)
        _, opener = await original(
            loop, lambda: _Opener(protocol_factory(), send_to), local_addr, **options
        )
        return opener.transport, opener.protocol

    async def create_server(
        original: Any, loop: Any, protocol_factory: Any, host: Any = None, *args: Any, **kw: Any
    ) -> Any:
        is_many = isinstance(host, Iterable) and not isinstance(host, str | bytes)
        host = list(map(_looked_up, host)) if is_many else _looked_up(host)
        return await original(loop, protocol_factory, host, *args, **kw)

    async def getnameinfo(original: Any, loop: Any, sockaddr: Any, flags: int = 0) -> Any:
        return socket.getnameinfo(sockaddr, flags)

    methods = getaddrinfo, getnameinfo, create_connection, create_datagram_endpoint, create_server
    return [(uvloop.Loop, each.__name__, each) for each in methods]


def _looked_up(host: Any) -> Any:
    """Return an address in place of a name that libuv would ask a name server for."""
    if not host or host == "localhost":  # which may stand for two addresses
        return host
    return socket.getaddrinfo(host, None)[0][4][0] if ":" not in str(host) else host


def _to_bind(address: Any) -> Any:
    is_pair = isinstance(address, tuple | list) and len(address) > 1
    return (_looked_up(address[0]), *address[1:]) if is_pair else address


class _Opener(asyncio.DatagramProtocol):
    """The first protocol of a UDP endpoint. It hands `protocol` a transport that is routed."""

    def __init__(self, protocol: Any, send_to: Router) -> None:
        self.protocol, self._send_to = protocol, send_to

    def connection_made(self, transport: Any) -> None:
        transport.set_protocol(self.protocol)
        self.transport = _RoutedDatagrams(transport, self._send_to)
        self.protocol.connection_made(self.transport)


class _RoutedDatagrams:
    """A stand-in for uvloop's UDP transport, whose methods can't be replaced."""

    def __init__(self, transport: Any, send_to: Router) -> None:
        self._transport, self._send_to = transport, send_to

    def __getattr__(self, name: str) -> Any:
        return getattr(self._transport, name)

    def sendto(self, data: Any, addr: Any = None) -> None:
        try:
            addr = self._send_to(socket.AF_UNSPEC, addr)
        except OSError as error:  # asyncio's transport does the same
            self._transport.get_protocol().error_received(error)
        else:
            self._transport.sendto(data, addr)
