"""What the test's network changes in asyncio: a look-up needs no thread, as it never waits."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any

#: A class, the name of a method, and a function that gets that method as its first argument.
Wrapper = tuple[type, str, Callable[..., Any]]
#: Takes a family and an address, and returns the address to use or raises OSError.
Router = Callable[[int, Any], Any]


async def getaddrinfo(
    original: Any,
    loop: Any,
    host: Any,
    port: Any,
    *,
    family: int = 0,
    type: int = 0,
    proto: int = 0,
    flags: int = 0,
) -> Any:
    """Answer a loop's look-up with `socket.getaddrinfo`, which the network has taken over."""
    await asyncio.sleep(0)
    return socket.getaddrinfo(host, port, family, type, proto, flags)


def wrappers(connect_to: Router, send_to: Router) -> list[Wrapper]:
    """Return the methods to wrap. asyncio connects through the `socket` module."""
    return [(asyncio.BaseEventLoop, "getaddrinfo", getaddrinfo)]
