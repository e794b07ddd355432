"""The keywords of the `simulate_*` calls, and the environ or scope that they describe."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from typing import Any, TextIO

import falcon

from asynctest_kit.compat.falcon import helpers
from asynctest_kit.compat.falcon.events import DEFAULT_CHUNK_SIZE, ASGIRequestEventEmitter
from asynctest_kit.compat.falcon.helpers import Pairs
from asynctest_kit.extras import require
from asynctest_kit.http.bodies import to_bytes

_PASSED_ON = (
    *("method", "path", "query_string", "headers", "cookies"),
    *("host", "port", "http_version", "remote_addr", "root_path"),
)


@dataclasses.dataclass
class Simulation:
    """One request. The fields are the parameters of `simulate_request`, in their order."""

    method: str = "GET"
    path: str = "/"
    query_string: str | None = None
    headers: Pairs | None = None
    content_type: str | None = None
    body: str | bytes | None = None
    json: Any = None
    file_wrapper: Callable[..., Any] | None = None
    wsgierrors: TextIO | None = None
    params: Mapping[str, Any] | None = None
    params_csv: bool = False
    protocol: str = "http"
    host: str = helpers.DEFAULT_HOST
    remote_addr: str | None = None
    extras: Mapping[str, Any] | None = None
    http_version: str = "1.1"
    port: int | str | None = None
    root_path: str | None = None
    cookies: Pairs | None = None
    asgi_chunk_size: int = DEFAULT_CHUNK_SIZE
    asgi_disconnect_ttl: float = helpers.DISCONNECT_TTL
    msgpack: Any = None

    def __post_init__(self) -> None:
        self._settle_query()
        self._settle_body()

    def __str__(self) -> str:
        return f"{self.method} {self.path}"

    def _settle_query(self) -> None:
        if not self.path.startswith("/"):
            raise ValueError(f"A path must start with '/', and {self.path!r} doesn't.")
        self.path, mark, inline = self.path.partition("?")
        if mark and (self.query_string or self.params):
            raise ValueError(
                "The path has a query string, so query_string= and params= can't be used too."
            )
        if mark:
            self.query_string = inline
        elif self.query_string is None:
            self.query_string = falcon.to_query_str(self.params, self.params_csv, prefix=False)

    def _settle_body(self) -> None:
        if self.msgpack is not None:
            self.body = require("msgpack", "msgpack=").packb(self.msgpack)
            self.content_type = falcon.MEDIA_MSGPACK
        elif self.json is not None:
            self.body = json.dumps(self.json, ensure_ascii=False)
            self.content_type = falcon.MEDIA_JSON
        if self.body is not None:
            self.body = to_bytes(self.body or b"", "body (use json= for a document)")
        if self.content_type is not None:
            self.headers = overlay(self.headers, {"Content-Type": self.content_type})

    def _shared_keywords(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _PASSED_ON} | {"scheme": self.protocol}

    def _with_extras(self, built: dict[str, Any], method_key: str) -> dict[str, Any]:
        merged = {**built, **(self.extras or {})}
        if merged[method_key] != built[method_key]:
            raise ValueError(f"extras= can't change {method_key!r}. Use the method argument.")
        return merged

    def environ(self) -> dict[str, Any]:
        """Return the request for a WSGI app."""
        environ = helpers.create_environ(
            body=self.body or b"",
            file_wrapper=self.file_wrapper,
            wsgierrors=self.wsgierrors,
            **self._shared_keywords(),
        )
        return self._with_extras(environ, "REQUEST_METHOD")

    def scope(self) -> dict[str, Any]:
        """Return the head of the request for an ASGI app."""
        length = None if self.body is None else len(self.body)
        scope = helpers.create_scope(content_length=length, **self._shared_keywords())
        return self._with_extras(scope, "method")

    def emitter(self) -> ASGIRequestEventEmitter:
        """Return the `receive` that gives an ASGI app the body."""
        ttl = self.asgi_disconnect_ttl
        emitter = ASGIRequestEventEmitter(self.body, self.asgi_chunk_size, 0 if ttl == 0 else None)
        return emitter._stay(ttl) if ttl else emitter


def overlay(base: Pairs | None, top: Pairs | None) -> list[tuple[str, Any]]:
    """Return the headers of `top`, after those of `base` that it doesn't name in any case."""
    winners = helpers.pairs_in(top)
    named = {name.lower() for name, _ in winners}
    return [pair for pair in helpers.pairs_in(base) if pair[0].lower() not in named] + winners
