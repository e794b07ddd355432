"""The ASGI scope for a request, as uvicorn would build it."""

import functools
from collections.abc import Awaitable, Callable, Mapping, MutableMapping, Sequence
from typing import Any
from urllib.parse import unquote

from asynctest_kit.http.headers import Field
from asynctest_kit.http.request import Request

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
ASGIApp = Callable[[Message, Receive, Send], Awaitable[object]]

REMOTE_ADDRESS = "127.0.0.1"
REMOTE_PORT = 50000


def build_scope(request: Request, state: Mapping[str, Any]) -> dict[str, Any]:
    """Return the scope of an HTTP request, with a copy of the lifespan's `state`."""
    path, _, query = request.target.partition("?")
    origin, simulated = request.origin, request.simulated.get
    return {
        "type": "http",
        # Before 2.4, what an app sends after a disconnect is dropped, and raises nothing.
        "asgi": {"version": "3.0", "spec_version": "2.3"},
        "http_version": simulated("http_version", "1.1"),
        "server": (origin.host, origin.port),
        "client": (simulated("remote_addr", REMOTE_ADDRESS), REMOTE_PORT),
        "scheme": origin.scheme,
        "method": request.method,
        "root_path": simulated("root_path", ""),
        "path": unquote(path) if "%" in path else path,
        "raw_path": path.encode(),
        "query_string": query.encode(),
        "headers": [*map(_encoded, request.fields)],
        "state": {**state},
    }


def build_websocket_scope(
    request: Request, state: Mapping[str, Any], subprotocols: Sequence[str]
) -> dict[str, Any]:
    """Return the scope of a WebSocket handshake."""
    scope = build_scope(request, state)
    del scope["method"]
    scope["asgi"]["spec_version"] = "2.4"
    return scope | {
        "type": "websocket",
        "scheme": "wss" if request.origin.scheme == "https" else "ws",
        "subprotocols": list(subprotocols),
        "extensions": {"websocket.http.response": {}},
    }


@functools.lru_cache(maxsize=256)  # most headers are the same in every request
def _encoded(field: Field) -> tuple[bytes, bytes]:
    return field[0].lower().encode(), field[1].encode("latin-1")
