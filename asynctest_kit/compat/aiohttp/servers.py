"""aiohttp's test servers, on aiohttp's own runners.

The kit's TestServer drops connections as it stops and reports handlers' errors. These shut down
as a deployed app does and leave errors to the log, as aiohttp suites expect.
"""

import abc
import asyncio
import socket
from collections.abc import Awaitable, Callable
from typing import Any

from aiohttp import web
from yarl import URL

from asynctest_kit.compat.aiohttp import private_apis
from asynctest_kit.compat.aiohttp.closing import Closing
from asynctest_kit.compat.aiohttp.sockets import get_port_socket
from asynctest_kit.http.urls import address_url
from asynctest_kit.sockets.ports import LOOPBACK, family_of

SocketFactory = Callable[[str, int, socket.AddressFamily], socket.socket]
RawHandler = Callable[[web.BaseRequest], Awaitable[web.StreamResponse]]


class BaseTestServer(Closing):
    """A server on `host` and `port` (None picks one), with a socket from `socket_factory`.

    Other keywords are ignored, as in aiohttp: the runner's options go to `start_server`.
    """

    #: aiohttp's runner, from the start on.
    runner: web.BaseRunner | None = None
    #: The asyncio server that accepts the connections.
    server: asyncio.AbstractServer | None = None
    _root: URL | None = None
    _closed = False

    def __init__(
        self,
        *,
        scheme: str = "",
        loop: asyncio.AbstractEventLoop | None = None,
        host: str = LOOPBACK,
        port: int | None = None,
        skip_url_asserts: bool = False,
        socket_factory: SocketFactory = get_port_socket,
        **kwargs: Any,
    ) -> None:
        self.scheme, self.host, self.port = scheme, host, port
        self.socket_factory = socket_factory
        self.skip_url_asserts = skip_url_asserts
        self._loop = loop

    @abc.abstractmethod
    async def _make_runner(self, **kwargs: Any) -> web.BaseRunner:
        """Return the runner. Suites override this, so it keeps aiohttp's name."""

    @property
    def started(self) -> bool:
        """Whether the server has been started. It stays true after `close`."""
        return self.runner is not None

    @property
    def closed(self) -> bool:
        """Whether the server has been started and closed."""
        return self._closed

    @property
    def handler(self) -> web.Server:
        """The low-level server that handles the requests."""
        if self.runner is None or self.runner.server is None:
            raise _not_running("handler")
        return self.runner.server

    async def start_server(
        self, loop: asyncio.AbstractEventLoop | None = None, **kwargs: Any
    ) -> None:
        """Start, if that is not done yet. `ssl` is an SSLContext; the rest go to the runner."""
        if self.started:
            return
        self._loop = loop or self._loop
        ssl_context = kwargs.pop("ssl", None)
        self.runner = await self._make_runner(**{"handler_cancellation": True, **kwargs})
        await self.runner.setup()
        sock = self.socket_factory(self.host, self.port or 0, family_of(self.host))
        try:
            site = web.SockSite(self.runner, sock, ssl_context=ssl_context)
            await site.start()
        except BaseException:
            sock.close()
            raise
        self.server = private_apis.listener_of(site)
        self.scheme = self.scheme or ("https" if ssl_context else "http")
        # URLs keep the name that was asked for, which a certificate may depend on.
        self._root = URL(address_url(self.scheme, self.host, sock.getsockname()[1]))
        self.host, self.port = sock.getsockname()[:2]

    def make_url(self, path: str | URL) -> URL:
        """Return the absolute URL of `path`. With `skip_url_asserts` it is appended unchecked."""
        if self._root is None:
            raise _not_running("URL")
        if self.skip_url_asserts:
            return URL(f"{self._root}{path}")
        if (relative := URL(path)).absolute:
            raise AssertionError(f"{str(path)!r} is a whole URL. Pass a path, such as '/items'.")
        return self._root.join(relative)

    async def close(self) -> None:
        """Stop serving, and run the app's shutdown and clean-up. Safe to repeat."""
        if self.runner is not None and not self._closed:
            try:
                await self.runner.cleanup()
            finally:
                self._closed = True
                self.port = self._root = None


class TestServer(BaseTestServer):
    """A server for a `web.Application`."""

    def __init__(
        self,
        app: web.Application,
        *,
        scheme: str = "",
        host: str = LOOPBACK,
        port: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme=scheme, host=host, port=port, **kwargs)
        self.app = app

    async def _make_runner(self, **kwargs: Any) -> web.BaseRunner:
        return web.AppRunner(self.app, **kwargs)


class RawTestServer(BaseTestServer):
    """A server for a bare handler, which takes a `web.BaseRequest` and returns a response."""

    def __init__(
        self,
        handler: RawHandler,
        *,
        scheme: str = "",
        host: str = LOOPBACK,
        port: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(scheme=scheme, host=host, port=port, **kwargs)
        self._handler = handler

    async def _make_runner(self, **kwargs: Any) -> web.BaseRunner:
        options = {"debug": True, **kwargs}
        return web.ServerRunner(web.Server(self._handler, **options), **options)


def _not_running(what: str) -> AssertionError:
    return AssertionError(
        f"The test server has no {what}, as it is not running. Use `async with`, or "
        "`await start_server()`."
    )
