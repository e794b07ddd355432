"""`Target`: what a client talks to, which is an app in memory or a live server."""

import functools
import ssl
from typing import Any

import anyio

from asynctest_kit.apps.asgi.lifespan import Lifespan
from asynctest_kit.apps.running_calls import RunningCalls
from asynctest_kit.client.session import MEMORY_ORIGIN, ClientOptions, Session, split_base_url
from asynctest_kit.frameworks.detect import check_app, detect_kind
from asynctest_kit.frameworks.django import join_test_transaction
from asynctest_kit.frameworks.known import advice_on_starting
from asynctest_kit.http.did_you_mean import no_such_argument
from asynctest_kit.http.headers import HeadersInput
from asynctest_kit.http.options import RequestOptions
from asynctest_kit.http.urls import Origin, is_loopback, join_url
from asynctest_kit.servers.server import TestServer
from asynctest_kit.settings import get_async_test_timeout
from asynctest_kit.sockets import tls
from asynctest_kit.transports.asgi import ASGITransport, ThreadedWSGITransport
from asynctest_kit.transports.interfaces import Transport
from asynctest_kit.transports.wsgi import WSGITransport

_KNOWN = ClientOptions.__optional_keys__


class Target:
    """The app or server of one client, and the transport to it.

    With `inline`, a WSGI app in memory needs no loop.
    """

    app: Any = None
    server: TestServer | None = None
    transport: Transport | None = None
    _lifespan: Lifespan | None = None
    started_server = False

    def __init__(
        self, target: object, headers: HeadersInput | None, options: ClientOptions, inline: bool
    ) -> None:
        if unknown := options.keys() - _KNOWN:
            if (name := min(unknown)) in RequestOptions.__optional_keys__:
                raise TypeError(f"A client has no argument {name!r}. Give it to each request.")
            raise no_such_argument("A client", name, {"headers", *_KNOWN})
        if isinstance(headers, str) and "://" in headers:
            raise TypeError(f"The second argument is headers. Use base_url={headers!r}.")
        self._options = options
        join_test_transaction()  # for the lifespan
        #: The calls of the app that this client has started, in memory or on a server.
        self.calls = RunningCalls()
        self.in_memory = self._read_target(target)
        self.inline = inline and self.in_memory and self._kind == "wsgi"
        origin, prefix = MEMORY_ORIGIN, ""
        if self.server is not None:  # its port is known only once it runs
            origin = Origin(self.server.scheme, self.server.host, 0)
        elif url := options.get("base_url") if self.in_memory else target:
            origin, prefix = split_base_url(str(url))
        self.session = Session(origin, prefix, headers, options)

    def _read_target(self, target: object) -> bool:
        options = self._options
        wanted = options.get("transport")
        if wanted not in (None, "memory", "socket"):
            raise ValueError(f"transport={wanted!r} must be 'memory' or 'socket'.")
        lifespan = options.get("lifespan", True)
        if isinstance(target, TestServer) or (isinstance(target, str) and "://" in target):
            if wanted == "memory" or lifespan is not True:
                raise ValueError(
                    f"{target!r} is reached over a socket and runs its own lifespan. For "
                    "transport='memory' or lifespan=, give the client the app itself."
                )
            if isinstance(target, TestServer):
                self.server, self.app = target, target.app
        else:
            self.app, self._kind = target, detect_kind(target, options.get("kind"))
            if self._kind in ("asgi", "wsgi") and wanted != "socket":
                return True
            if wanted == "memory":
                raise ValueError(
                    f"Only ASGI and WSGI apps run in memory. Use transport='socket' for this "
                    f"{self._kind} app."
                )
            off = {"lifespan": "off"} if not lifespan and self._kind == "asgi" else None
            self.server = TestServer(target, kind=self._kind, options=off)
        if options.get("base_url") is not None:
            raise ValueError("base_url= applies only in memory, and this client uses a socket.")
        if "validate" in options and (self.server is None or self.server.kind != "wsgi"):
            raise ValueError("validate= applies only in memory, or to a WSGI app's TestServer.")
        if isinstance(lifespan, Lifespan):
            raise ValueError("A running Lifespan can be shared only in memory.")
        return False

    def make_url(self, path: str) -> str:
        """Return the absolute URL of `path`."""
        if self.server is not None:
            return self.server.make_url(path)
        return join_url(f"{self.session.origin}{self.session.prefix}", path)

    def ready_transport(self) -> Transport | None:
        """Return the transport, if it is open or there is nothing to start first."""
        if self.transport is None and self.inline:
            check_app(self.app, self._kind)
            limit = self.session.max_body_size
            self.transport = WSGITransport(self.app, self.calls.lost, self._validate, limit)
        elif not self.in_memory and (self.server is None or self.server.started):
            if self.server is not None:
                self.session.origin = self.session.origin._replace(port=self.server.port)
            if self.transport is None:
                from asynctest_kit.transports.socket import SocketTransport

                self.transport = SocketTransport(
                    self._ssl_context, self.session.max_body_size, self._validate
                )
        return self.transport

    async def open(self) -> None:
        """Start the server or the lifespan, if there is one to start."""
        self.session.ambient_timeout = get_async_test_timeout()
        if self.server is not None and not self.server.started:
            await self.server.start()
            assert self.server._engine is not None
            self.started_server, self.calls = True, self.server._engine.calls
        self.calls.timeout = self.session.timeout
        if self.ready_transport() is not None:
            return
        check_app(self.app, self._kind)
        if self._kind == "wsgi":
            self.transport = ThreadedWSGITransport(self.app, self.calls, self._validate, {})
            return
        lifespan = self._options.get("lifespan", True)
        if lifespan is True:
            with advice_on_starting():
                lifespan = await Lifespan(self.app, self.session.timeout).__aenter__()
            self._lifespan = lifespan
        state = lifespan.state if isinstance(lifespan, Lifespan) else {}
        self.transport = ASGITransport(self.app, self.calls, self._validate, state)

    async def close(self) -> None:
        """Undo `open`. Outside the kit's cases, raise the app errors that no response revealed."""
        transport, self.transport = self.transport, None
        self.session.ambient_timeout = None
        try:
            if transport is not None:
                transport.close()
            await self.calls.finish_background()
        finally:
            try:
                if not self.inline:
                    with anyio.CancelScope(shield=True):  # each step has a limit of its own
                        await self._stop_app()
            finally:
                self.calls.lost.raise_pending()

    async def _stop_app(self) -> None:
        lifespan, self._lifespan = self._lifespan, None
        started_server, self.started_server = self.started_server, False
        if started_server and self.server is not None:
            return await self.server.close()
        try:
            await self.calls.drain()
        finally:
            if lifespan is not None:
                await lifespan.__aexit__(None, None, None)

    @property
    def _validate(self) -> bool:
        return self._options.get("validate", True)

    def _ssl_context(self, origin: Origin) -> ssl.SSLContext:
        context, server = self._options.get("ssl_context"), self.server
        loopback = is_loopback(origin.host)
        if server and origin.port == server.port and (loopback or origin.host == server.host):
            # Making a context costs more than the request, so share one where that is the same.
            untouched = server._tls is True and "client_ssl_context" not in vars(server)
            context = context or (None if untouched and loopback else server.client_ssl_context)
        return context or _default_context(loopback)


@functools.cache
def _default_context(loopback: bool) -> ssl.SSLContext:
    # On loopback, it is most likely another TestServer.
    return tls.client_context() if loopback else ssl.create_default_context()
