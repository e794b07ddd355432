"""The ASGI scope for a request, as uvicorn would build it."""

from collections.abc import Awaitable, Callable, Mapping, MutableMapping, Sequence
from typing import Any
from urllib.parse import unquote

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
    scheme, host, port = request.origin
    simulated = request.simulated
    return {
        "type": "http",
        # Before 2.4, what an app sends after a disconnect is dropped, and raises nothing.
        "asgi": {"version": "3.0", "spec_version": "2.3"},
        "http_version": simulated.get("http_version", "1.1"),
        "server": (host, port),
        "client": (simulated.get("remote_addr", REMOTE_ADDRESS), REMOTE_PORT),
        "scheme": scheme,
        "method": request.method,
        "root_path": simulated.get("root_path", ""),
        "path": unquote(path) if "%" in path else path,
        "raw_path": path.encode(),
        "query_string": query.encode(),
        "headers": [
            (name.lower().encode(), text.encode("latin-1")) for name, text in request.fields
        ],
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
