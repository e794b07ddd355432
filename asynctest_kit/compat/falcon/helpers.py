"""Build environs, scopes and requests. Also has the other names of `falcon.testing.helpers`."""

import io
import random
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TextIO

import falcon
import falcon.asgi
from falcon.constants import SINGLETON_HEADERS

from asynctest_kit.compat.falcon.events import (
    ASGILifespanEventEmitter,
    ASGIRequestEventEmitter,
    ASGIResponseEventCollector,
)
from asynctest_kit.compat.falcon.utilities import (
    closed_wsgi_iterable,
    get_encoding_from_headers,
    rand_string,
    redirected,
)
from asynctest_kit.compat.falcon.websocket import ASGIWebSocketSimulator, _WebSocketState
from asynctest_kit.compat.wsgi import bare_environ, environ_key, wsgi_text
from asynctest_kit.http.bodies import to_bytes
from asynctest_kit.http.options import HTTP_VERSIONS
from asynctest_kit.http.urls import Origin
from asynctest_kit.sockets.ports import get_unused_port

__all__ = [
    "DEFAULT_HOST",
    "DEFAULT_UA",
    "ASGILifespanEventEmitter",
    "ASGIRequestEventEmitter",
    "ASGIResponseEventCollector",
    "ASGIWebSocketSimulator",
    "_WebSocketState",
    "closed_wsgi_iterable",
    "create_asgi_req",
    "create_environ",
    "create_req",
    "create_scope",
    "create_scope_ws",
    "get_encoding_from_headers",
    "get_unused_port",
    "rand_string",
    "redirected",
]

#: A mapping, or (name, value) pairs.
Pairs = Mapping[str, Any] | Iterable[tuple[str, Any]]

DEFAULT_HOST = "falconframework.org"
#: Read at each request, so a suite may assign to it.
DEFAULT_UA = f"falcon-client/{falcon.__version__}"
DISCONNECT_TTL = 300

_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443}
_EPHEMERAL_PORTS = range(49152, 65536)


def create_environ(
    path: str = "/",
    query_string: str = "",
    http_version: str = "1.1",
    scheme: str = "http",
    host: str = DEFAULT_HOST,
    port: int | str | None = None,
    headers: Pairs | None = None,
    app: str | None = None,
    body: str | bytes = b"",
    method: str = "GET",
    wsgierrors: TextIO | None = None,
    file_wrapper: Callable[..., Any] | None = None,
    remote_addr: str | None = None,
    root_path: str | None = None,
    cookies: Pairs | None = None,
) -> dict[str, Any]:
    """Return the WSGI environ of a request. `app` is an older name for `root_path`."""
    version, origin = _version(http_version), _origin(scheme.lower(), host, port)
    content = to_bytes(body or b"", "body")
    environ = bare_environ(method, origin) | {
        "SCRIPT_NAME": _rooted(root_path or app or ""),
        "PATH_INFO": wsgi_text(falcon.uri.decode(path, unquote_plus=False)),
        "RAW_URI": path,
        "QUERY_STRING": _query(query_string),
        "SERVER_PROTOCOL": f"HTTP/{version}",
        "SERVER_SOFTWARE": "gunicorn/0.17.0",
        "REMOTE_PORT": "65133",
        "wsgi.input": io.BytesIO(content),
        "wsgi.multithread": False,
        "wsgi.multiprocess": True,
    }
    optional = {
        "REMOTE_ADDR": remote_addr or None,
        "wsgi.errors": wsgierrors,
        "wsgi.file_wrapper": file_wrapper,
    }
    environ |= {key: value for key, value in optional.items() if value is not None}
    implied = _implied_fields(method, version, origin, len(content) or None, cookies)
    for name, value in implied + _given_fields(headers):
        key = environ_key(name)
        joins = key in environ and name not in SINGLETON_HEADERS
        environ[key] = f"{environ[key]},{value}" if joins else value
    environ.setdefault("HTTP_USER_AGENT", DEFAULT_UA)
    return environ


def create_scope(
    path: str = "/",
    query_string: str = "",
    method: str = "GET",
    headers: Pairs | None = None,
    host: str = DEFAULT_HOST,
    scheme: str | None = None,
    port: int | str | None = None,
    http_version: str = "1.1",
    remote_addr: str | None = None,
    root_path: str | None = None,
    content_length: int | None = None,
    include_server: bool = True,
    cookies: Pairs | None = None,
) -> dict[str, Any]:
    """Return the ASGI scope of an HTTP request.

    It promises no more than ASGI does: an optional key that wasn't asked for is missing, and the
    headers and addresses can be iterated only once.
    """
    if scheme and scheme not in _PORTS:
        raise ValueError(f"scheme={scheme!r} must be one of {', '.join(_PORTS)}.")
    version, origin = _version(http_version), _origin(scheme or "http", host, port)
    given = _given_fields(headers)
    if "user-agent" not in dict(given):
        given.append(("user-agent", DEFAULT_UA))
    implied = _implied_fields(method, version, origin, content_length, cookies)
    fields = given + [(name, wsgi_text(value)) for name, value in implied]
    encoded = [[part.encode("latin-1") for part in field] for field in fields]
    scope = {
        "type": "http",
        "asgi": {"version": "3.0", "spec_version": "2.1"},
        "http_version": version,
        "method": method.upper(),
        "scheme": scheme or None,
        "root_path": root_path and _rooted(root_path),
        "path": falcon.uri.decode(path, unquote_plus=False),
        "raw_path": path.partition("?")[0].encode(),
        "query_string": _query(query_string or "").encode(),
        "headers": map(iter, encoded),
        "server": iter((host, origin.port)) if include_server else None,
        "client": iter((remote_addr, random.choice(_EPHEMERAL_PORTS))) if remote_addr else None,
    }
    return {key: value for key, value in scope.items() if value is not None}


def create_scope_ws(
    path: str = "/",
    query_string: str = "",
    headers: Pairs | None = None,
    host: str = DEFAULT_HOST,
    scheme: str | None = None,
    port: int | str | None = None,
    http_version: str = "1.1",
    remote_addr: str | None = None,
    root_path: str | None = None,
    include_server: bool = True,
    subprotocols: Iterable[str] | None = None,
    spec_version: str = "2.1",
) -> dict[str, Any]:
    """Return the ASGI scope of a WebSocket handshake."""
    where = (host, scheme or "ws", port, http_version, remote_addr, root_path)
    scope = create_scope(path, query_string, "GET", headers, *where, None, include_server)
    del scope["method"]
    offer = {} if subprotocols is None else {"subprotocols": subprotocols}
    asgi = scope["asgi"] | {"spec_version": spec_version}
    return scope | offer | {"type": "websocket", "asgi": asgi}


def create_req(options: falcon.RequestOptions | None = None, **kwargs: Any) -> falcon.Request:
    """Return a WSGI request, made from the keywords of `create_environ`."""
    return falcon.Request(create_environ(**kwargs), options=options)


def create_asgi_req(
    body: bytes | None = None,
    req_type: type[falcon.asgi.Request] | None = None,
    options: falcon.RequestOptions | None = None,
    **kwargs: Any,
) -> falcon.asgi.Request:
    """Return an ASGI request of the class `req_type`, made from the keywords of `create_scope`."""
    receive = ASGIRequestEventEmitter(body)._stay(DISCONNECT_TTL)
    return (req_type or falcon.asgi.Request)(create_scope(**kwargs), receive, options=options)


def pairs_in(given: Pairs | None) -> list[tuple[str, Any]]:
    """Return the items of anything dict-like, or the pairs themselves."""
    items: Any = getattr(given, "items", lambda: given)()
    return [(name, value) for name, value in items or ()]


def _given_fields(headers: Pairs | None) -> list[tuple[str, str]]:
    fields = []
    for name, value in pairs_in(headers):
        if not isinstance(value, str | None):
            raise TypeError(f"The value of the header {name} must be a str, not {value!r}.")
        fields.append((name.lower(), (value or "").strip()))
    return fields


def _implied_fields(
    method: str, version: str, origin: Origin, length: int | None, cookies: Pairs | None
) -> list[tuple[str, str]]:
    fields = [] if length is None else [("content-length", str(length))]
    if version != "1.0":
        unspoken_port = 443 if origin.scheme == "https" else 80
        suffix = "" if origin.port == unspoken_port else f":{origin.port}"
        fields.append(("host", origin.host + suffix))
    if cookies is not None and method != "OPTIONS":
        crumbs = (f"{name}={getattr(each, 'value', each)}" for name, each in pairs_in(cookies))
        fields.append(("cookie", "; ".join(crumbs)))
    return fields


def _version(http_version: str) -> str:
    if http_version not in HTTP_VERSIONS:
        raise ValueError(f"http_version={http_version!r} must be one of {list(HTTP_VERSIONS)}.")
    return HTTP_VERSIONS[http_version]


def _origin(scheme: str, host: str, port: int | str | None) -> Origin:
    return Origin(scheme, host, _PORTS.get(scheme, 443) if port is None else int(port))


def _query(query_string: str) -> str:
    if query_string and query_string[0] == "?":
        raise ValueError(f"Leave the leading '?' out of query_string={query_string!r}.")
    return query_string


def _rooted(root_path: str) -> str:
    return root_path and "/" + root_path.removeprefix("/")
