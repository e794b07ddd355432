"""What the test's network changes in trio: a look-up needs no thread, as it never waits.

Threads end at any moment, which a schedule of the race finder could not repeat.
"""

import contextlib
import socket
from typing import Any

import trio

from asynctest_kit.backends.asyncio.network import Router, Wrapper
from asynctest_kit.core.interfaces import Undo


class _Resolver(trio.abc.HostnameResolver):
    """A resolver that calls the `socket` module, which the network has taken over."""

    async def getaddrinfo(self, *args: Any, **kwargs: Any) -> Any:
        await trio.lowlevel.checkpoint()
        return socket.getaddrinfo(*args, **kwargs)

    async def getnameinfo(self, sockaddr: Any, flags: int) -> tuple[str, str]:
        await trio.lowlevel.checkpoint()
        return socket.getnameinfo(sockaddr, flags)


def wrappers(connect_to: Router, send_to: Router) -> list[Wrapper]:
    """Return the methods to wrap. trio connects through the `socket` module."""
    return []


def prepare_loop() -> list[Undo]:
    """Give this thread's run the resolver, unless the test has set one of its own."""
    try:
        own = trio.socket.set_custom_hostname_resolver(_Resolver())
    except RuntimeError:  # the test runs on another library
        return []

    def restore() -> None:
        with contextlib.suppress(RuntimeError):  # the run has ended
            trio.socket.set_custom_hostname_resolver(own)

    if own is not None:
        restore()
    return [restore] if own is None else []
