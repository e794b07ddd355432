"""Send the look-ups of pycares through the routes. aiohttp uses it whenever aiodns is installed."""

import importlib
import socket
from collections.abc import Callable
from functools import cache
from typing import Any

from asynctest_kit.core.interfaces import Undo
from asynctest_kit.patches.replacing import wrap

_OTHER_QUERIES = ("query", "search", "gethostbyname", "gethostbyaddr", "getnameinfo")


@cache
def _pycares() -> Any:
    """It is imported if it is there, as the test may import it later."""
    try:
        return importlib.import_module("pycares")
    except ImportError:
        return None


def route_c_ares() -> list[Undo]:
    """Answer for c-ares, which sends its own queries from C, with what `socket` says."""
    if (pycares := _pycares()) is None:
        return []

    def not_found(*args: Any, callback: Callable[..., object] | None = None, **_: Any) -> None:
        # Before version 5, the callback is the last positional argument.
        (callback or next(filter(callable, reversed(args))))(None, pycares.errno.ARES_ENOTFOUND)

    def getaddrinfo(
        original: Any, channel: Any, host: Any, port: Any, *args: Any, **kw: Any
    ) -> Any:
        try:
            found = socket.getaddrinfo(host, port, kw.get("family", 0), socket.SOCK_STREAM)
        except socket.gaierror:
            return not_found(*args, **kw)
        # c-ares answers by itself for an address of the family that it is asked for.
        family, *_, address = min(found)
        return original(channel, address[0], port, *args, **{**kw, "family": family})

    others = [name for name in _OTHER_QUERIES if hasattr(pycares.Channel, name)]
    return [
        wrap(pycares.Channel, "getaddrinfo", getaddrinfo),
        *(wrap(pycares.Channel, name, not_found) for name in others),
    ]
