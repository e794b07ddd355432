"""`TestServer`: a real server for any kind of app, on the caller's loop."""

import functools
import socket
import ssl
from collections.abc import Mapping
from typing import Any, Literal, Self, cast

import anyio

from asynctest_kit.apps.engine import Engine
from asynctest_kit.apps.framework import AppKind, warn_if_older
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.extras import require
from asynctest_kit.frameworks.detect import check_app, detect_kind
from asynctest_kit.frameworks.known import WITH_OWN_SERVER, advice_on_starting
from asynctest_kit.http.urls import address_url, join_url
from asynctest_kit.sockets import ports
from asynctest_kit.sockets import tls as certificates

_OLDEST_HYPERCORN = "0.18"
_ANY_ADDRESS = {"0.0.0.0": ports.LOOPBACK, "::": "::1"}


class TestServer:
    """An async context manager that serves `app` on a loopback port, on the running loop.

    `kind` is "asgi", "wsgi", "tornado" or "aiohttp", and is detected if left out. `tls` is True
    for a generated certificate, an `ssl.SSLContext`, or a dict with `certfile` and `keyfile`.
    The server binds `host` and `port` (0 picks a free one), unless it is given `sock`, a bound
    socket that it then owns. `options` go to the underlying server.
    """

    __test__ = False

    def __init__(
        self,
        app: Any,
        *,
        kind: AppKind | None = None,
        tls: bool | ssl.SSLContext | Mapping[str, Any] | None = False,
        host: str = ports.LOOPBACK,
        port: int = 0,
        sock: socket.socket | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        if sock is not None and (host, port) != (ports.LOOPBACK, 0):
            raise ValueError("Give a TestServer either sock, or host and port, but not both.")
        self.app = app
        self.kind = detect_kind(app, kind)
        self.host = _ANY_ADDRESS.get(host, host)
        if tls is None or tls is False:
            framework = WITH_OWN_SERVER.get(self.kind)
            tls = framework.tls_of(app) if framework and framework.tls_of else None
        self._tls = tls
        self._address = (host, port)
        self._sock = sock
        self._options = options or {}
        self._port: int | None = None
        self._engine: Engine | None = None

    def __repr__(self) -> str:
        state = f"at {self.make_url('/')}" if self.started else "not running"
        return f"<TestServer for {self.kind}, {state}>"

    @property
    def started(self) -> bool:
        """Whether the server is running."""
        return self._engine is not None

    @property
    def port(self) -> int:
        """The port that the server listens on, or last did."""
        if self._port is None:
            raise _not_started("port")
        return self._port

    @property
    def scheme(self) -> Literal["http", "https"]:
        """The scheme of the server's URLs."""
        return "http" if self._tls is None else "https"

    @property
    def native(self) -> Any:
        """Tornado's HTTPServer, aiohttp's runner, or the Config of uvicorn or hypercorn."""
        if self._engine is None:
            raise _not_started("underlying server")
        return self._engine.native

    @functools.cached_property
    def client_ssl_context(self) -> ssl.SSLContext | None:
        """A verifying context that trusts this server, for any client. None without TLS."""
        if self._tls is None:
            return None
        return certificates.client_context(None if self._tls is True else self._ssl_context)

    @property
    def ca_file(self) -> str:
        """The path of the generated CA's certificate, for clients that take a PEM file."""
        return certificates.ca_file()

    def make_url(self, path: str = "") -> str:
        """Return the absolute URL of `path` on this server."""
        return join_url(address_url(self.scheme, self.host, self.port), path)

    async def start(self) -> None:
        """Run the app's start-up, and accept connections. `async with` calls this."""
        if self._engine is not None:
            raise RuntimeError("This TestServer is running already. Close it first.")
        sock, self._sock = self._sock, None
        try:
            engine_class = _engine_class(self.app, self.kind)
            sock = ports.listen(*self._address) if sock is None else ports.prepare(sock)
            host, self._port = sock.getsockname()[:2]
            if self._address[0] == ports.LOOPBACK:
                self.host = _ANY_ADDRESS.get(host, host)
            engine = engine_class(self.app, self.kind, sock, self._ssl_context, self._options)
            with advice_on_starting():
                await engine.start()
        except BaseException:
            if sock is not None:
                sock.close()
            raise
        self._engine = engine

    async def close(self) -> None:
        """Wait for background work, drop the connections and run the app's shutdown.

        It is safe to repeat. Outside the kit's test cases, it raises the app errors that no
        response revealed.
        """
        try:
            if self._engine is not None:  # first, as that work may call this server
                await self._engine.calls.finish_background()
        finally:
            await self._stop()

    async def _stop(self) -> None:
        engine, self._engine = self._engine, None
        if engine is None:
            return
        try:
            engine.stop_accepting()
        finally:
            engine.sock.close()
        try:
            with anyio.CancelScope(shield=True):  # each step has a limit of its own
                await engine.stop()
        finally:
            engine.calls.lost.raise_pending()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    @functools.cached_property
    def _ssl_context(self) -> ssl.SSLContext | None:
        return None if self._tls is None else certificates.server_context(self._tls, self.host)

    def _offer(self, sock: socket.socket) -> None:
        """Serve on `sock`, whose port a test case has given out already."""
        if self._sock is not None or self.started or self._address != (ports.LOOPBACK, 0):
            raise ValueError(
                "get_url() or get_http_port() chose a port before get_http_server() returned a "
                "server with an address of its own. Leave out its host, port and sock."
            )
        self._sock = sock

    async def _settle(self) -> None:
        """End what one test left on a server that the next will use."""
        if self._engine is not None:
            try:
                await self._engine.calls.finish_background()
            finally:
                ports.drop_waiting(self._engine.sock)
                await self._engine.settle()

    def _keeps_client_waiting(self) -> bool:
        """Tell whether a client has connected, and is not yet accepted. Any thread may ask."""
        engine = self._engine
        return engine is not None and ports.has_waiting(engine.sock)


def _engine_class(app: object, kind: AppKind) -> type[Engine]:
    """Import the engine for `app` on the running loop, and only that one."""
    check_app(app, kind)
    if (framework := WITH_OWN_SERVER.get(kind)) and framework.engine:
        require(framework.package, framework.app_name)
        return cast(type[Engine], framework.engine())
    if current_backend().asgi_server == "hypercorn":
        require("hypercorn", "A live server on trio", "trio")
        warn_if_older("hypercorn", _OLDEST_HYPERCORN)
        from asynctest_kit.servers.hypercorn_engine import HypercornEngine

        return HypercornEngine
    from asynctest_kit.servers.uvicorn_engine import UvicornEngine

    return UvicornEngine


def _not_started(what: str) -> RuntimeError:
    return RuntimeError(
        f"This TestServer has no {what} until it runs. Use `async with server:`, or "
        "`await server.start()`."
    )
