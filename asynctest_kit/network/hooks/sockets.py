"""Send the look-ups and connections of the `socket` module through the routes."""

import _socket
import socket
from typing import Any

from asynctest_kit.core.interfaces import Undo
from asynctest_kit.network.routes import Routes
from asynctest_kit.patches.replacing import wrap

_HOST_NOT_FOUND = 1


def route_look_ups(routes: Routes) -> list[Undo]:
    """Answer for the resolver."""

    def getaddrinfo(
        original: Any,
        host: Any,
        port: Any,
        family: int = 0,
        type: int = 0,
        proto: int = 0,
        flags: int = 0,
    ) -> Any:
        if not flags & socket.AI_NUMERICHOST:
            # A machine that has only loopback would give no address at all for this flag.
            host, flags = routes.look_up(host, port), flags & ~socket.AI_ADDRCONFIG
        return original(host, port, family, type, proto, flags)

    def gethostbyname(original: Any, host: Any) -> Any:
        return original(routes.look_up(host))

    def gethostbyname_ex(original: Any, host: Any) -> Any:
        found = routes.look_up(host)
        return original(found) if found in (host, "localhost") else (host, [], [found])

    def gethostbyaddr(original: Any, host: Any) -> Any:
        if routes.may_look_up_address(host):
            return original(host)
        raise socket.herror(_HOST_NOT_FOUND, "Unknown host")

    def getnameinfo(original: Any, address: Any, flags: int) -> Any:
        is_known = routes.may_look_up_address(address[0])
        return original(address, flags if is_known else flags | socket.NI_NUMERICHOST)

    others = gethostbyname, gethostbyname_ex, gethostbyaddr, getnameinfo
    # socket.getaddrinfo calls this one, so `from socket import getaddrinfo` is covered too.
    first = wrap(_socket, "getaddrinfo", getaddrinfo)
    return [first, *(wrap(socket, each.__name__, each) for each in others)]


def route_connections(routes: Routes) -> list[Undo]:
    """Lead connections to the hosts, and keep the others, and datagrams, on the machine."""

    def real_address(sock: socket.socket, address: Any) -> Any:
        route = routes.connect_to if sock.type == socket.SOCK_STREAM else routes.send_to
        return route(sock.family, address)

    def connect(original: Any, sock: socket.socket, address: Any) -> Any:
        return original(sock, real_address(sock, address))

    def connect_ex(original: Any, sock: socket.socket, address: Any) -> Any:
        try:
            address = real_address(sock, address)
        except socket.gaierror:
            raise
        except OSError as error:
            return error.errno
        return original(sock, address)

    def sendto(original: Any, sock: socket.socket, data: Any, *rest: Any) -> Any:
        addresses = [routes.send_to(sock.family, each) for each in rest[-1:]]
        return original(sock, data, *rest[:-1], *addresses)

    return [wrap(socket.socket, each.__name__, each) for each in (connect, connect_ex, sendto)]


def route_sendmsg(routes: Routes) -> list[Undo]:
    """Like `route_connections`, for the one method that a virtual clock patches too."""

    def sendmsg(original: Any, sock: socket.socket, *args: Any) -> Any:
        return original(sock, *args[:3], *(routes.send_to(sock.family, a) for a in args[3:]))

    return [wrap(socket.socket, "sendmsg", sendmsg)] if hasattr(socket.socket, "sendmsg") else []
