"""Test cases that serve an app: `AsyncHTTPTestCase` and `AsyncHTTPSTestCase`."""

import contextlib
import functools
import inspect
import ssl
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Mapping
from typing import TYPE_CHECKING, Any, Unpack, cast

from asynctest_kit.apps.asgi.lifespan import Lifespan
from asynctest_kit.apps.framework import AppKind
from asynctest_kit.backends.portable import running_backend
from asynctest_kit.cases.async_case import AsyncTestCase
from asynctest_kit.cases.http.blocking_client_watch import UnservedClientWatch
from asynctest_kit.cases.http.sharing import share_app
from asynctest_kit.client.clients import AsyncTestClient
from asynctest_kit.client.session import MEMORY_ORIGIN
from asynctest_kit.client.sync_bridge import run_on
from asynctest_kit.frameworks.detect import check_app, detect_kind
from asynctest_kit.frameworks.known import advice_on_starting
from asynctest_kit.http.options import FetchOptions
from asynctest_kit.http.response import Response
from asynctest_kit.http.urls import address_url, is_url, join_url
from asynctest_kit.servers.server import TestServer
from asynctest_kit.settings import optional_duration
from asynctest_kit.sockets import ports, tls

if TYPE_CHECKING:
    import socket

    class Fetched(Response, Coroutine[Any, Any, Response]):
        """A type that is a response in a sync test, and a coroutine in an async one."""


__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

# Each step of the server has a deadline that names it. This much later comes the one for them all.
_MARGIN = 3.0


class _Unset:
    """A placeholder for an attribute that `setUp` sets. Reading it says why it is missing."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, case: "AsyncHTTPTestCase | None", owner: type) -> Any:
        if case is None:
            return self
        if self._name == "http_server" and case._kit_in_memory:
            raise AttributeError(_no_server("self.http_server"))
        raise AttributeError(
            f"self.{self._name} is not set yet. AsyncHTTPTestCase.setUp() sets app, http_server "
            "and http_client, in that order, so your setUp() must call super().setUp() first."
        )


class AsyncHTTPTestCase(AsyncTestCase):
    """A test case with a live server for the app that `get_app` returns, and a client for it.

    It takes three more class keywords: `transport`, `raise_app_errors` and `wait_for_app`.
    """

    #: "asgi", "wsgi", "tornado" or "aiohttp", for an app whose kind can't be detected.
    app_kind: AppKind | None = None
    #: What `get_app` returned.
    app: Any = _Unset()
    #: The running server.
    http_server = cast(TestServer, _Unset())
    #: The open client.
    http_client = cast(AsyncTestClient, _Unset())

    _kit_http = True
    _kit_server: TestServer | None = None
    _kit_lifespan: Lifespan | None = None
    _kit_socket: "socket.socket | None" = None

    def get_app(self) -> Any:
        """Return an ASGI, WSGI, Tornado or aiohttp app. An override may be `async def`."""
        raise NotImplementedError(
            f"{type(self).__name__} must override get_app() to return the app under test."
        )

    def get_httpserver_options(self) -> dict[str, Any]:
        """Return options for the underlying server. `ssl_options` among them turns TLS on."""
        return {}

    def get_http_server(self) -> TestServer:
        """Return the server for `self.app`, not yet started."""
        options = _options_from(self, "get_httpserver_options")
        ssl_options = options.pop("ssl_options", self._kit_tls())
        return TestServer(self.app, kind=self.app_kind, tls=ssl_options, options=options)

    def get_http_client_options(self) -> dict[str, Any]:
        """Return keyword arguments for the client, such as `headers` or `follow_redirects`."""
        return {}

    def get_http_client(self) -> AsyncTestClient:
        """Return the client, not yet started."""
        options = _options_from(self, "get_http_client_options")
        if not self._kit_in_memory:
            return AsyncTestClient(self.http_server, **options)
        defaults: dict[str, Any] = {
            "transport": "memory",
            "kind": self.app_kind,
            "base_url": self._kit_memory_url(),
            "lifespan": self._kit_lifespan or self._kit_wants_lifespan(),
        }
        return AsyncTestClient(self.app, **{**defaults, **options})

    def get_protocol(self) -> str:
        """Return "http" or "https"."""
        return "http" if self._kit_server is None else self._kit_server.scheme

    def get_http_port(self) -> int:
        """Return the server's port. It is known from the first call, in `get_app` too."""
        if self._kit_in_memory:
            raise RuntimeError(_no_server("get_http_port()"))
        if self._kit_server is not None:
            return self._kit_server.port
        if self._kit_socket is None:
            self._kit_socket, _ = ports.bind_unused_port()
            self.addCleanup(self._kit_socket.close)
        return int(self._kit_socket.getsockname()[1])

    def get_url(self, path: str) -> str:
        """Return the absolute URL of `path` on the server."""
        if self._kit_in_memory:
            if "http_client" in vars(self):
                return self.http_client.make_url(path)
            return join_url(self._kit_memory_url(), path)
        host = ports.LOOPBACK if self._kit_server is None else self._kit_server.host
        return join_url(address_url(self.get_protocol(), host, self.get_http_port()), path)

    def fetch(self, path: str, **options: Unpack[FetchOptions]) -> "Fetched":
        """Request a path or a whole URL. In async code, await the result.

        A status outside 2xx raises only with `raise_error=True`.
        """
        client = self.http_client
        # An override may add a prefix. Without one, host= and scheme= can still be simulated.
        if type(self).get_url is not AsyncHTTPTestCase.get_url and not is_url(path):
            path = self.get_url(path)
        if running_backend() is not None:
            return cast("Fetched", client.fetch(path, **options))
        test = self._kit_test
        seconds = optional_duration(options.get("timeout")) or client._session.timeout
        request = functools.partial(client.fetch, path, **options)
        return cast("Fetched", run_on(test.driver)(request, seconds or test.timeout))

    def setUp(self) -> None:
        """Make the app, start its server and open the client."""
        super().setUp()
        test = self._kit_test
        if self._kit_scope is None:
            with advice_on_starting():
                self.app = test.call("get_app()", self.get_app)
            self._kit_prepare_server()
        else:
            share_app(self, self._kit_scope)
        self.addCleanup(self._kit_run, self._kit_stop, "Stopping the server")
        self._kit_run(self._kit_start, "Starting the server")

    def _kit_phase(self, function: Callable[..., object], /, *args: Any) -> None:
        super()._kit_phase(self._kit_watching_clients, function, *args)

    def _kit_watching_clients(self, function: Callable[..., object], /, *args: Any) -> None:
        with UnservedClientWatch(self._kit_test.timeout, self._kit_has_unserved_client):
            function(*args)

    def _kit_has_unserved_client(self) -> bool:
        server, driver = self._kit_server, self._kit_test.driver
        return server is not None and not driver.running and server._keeps_client_waiting()

    @property
    def _kit_in_memory(self) -> bool:
        return self._kit_keywords.get("transport") == "memory"

    def _kit_memory_url(self) -> str:
        return f"{self.get_protocol()}://{MEMORY_ORIGIN.host}"

    def _kit_tls(self) -> Any:
        return None

    def _kit_wants_lifespan(self) -> bool:
        return _options_from(self, "get_httpserver_options").get("lifespan") != "off"

    def _kit_run(self, step: Callable[[], Awaitable[object]], what: str) -> Any:
        test = self._kit_test
        return test.driver.run(step, timeout=test.timeout + _MARGIN, what=what)

    def _kit_prepare_server(self) -> None:
        if self._kit_in_memory:
            return
        server: object = self.get_http_server()
        if server is None:
            raise TypeError("get_http_server() returned None. Is a `return` missing?")
        if not isinstance(server, TestServer):  # Tornado's HTTPServer, or aiohttp's runner
            server = TestServer(server, tls=self._kit_tls())
        if self._kit_socket is not None:
            server._offer(self._kit_socket)
        self.http_server = self._kit_server = server

    @contextlib.asynccontextmanager
    async def _kit_serving(self, app: Any) -> AsyncIterator[None]:
        """Run the server, or in memory the lifespan, that the tests of a class share."""
        self.app = await app if inspect.isawaitable(app) else app
        self._kit_prepare_server()
        async with contextlib.AsyncExitStack() as stack:
            if self._kit_server is not None:
                await stack.enter_async_context(self._kit_server)
            elif detect_kind(self.app, self.app_kind) == "asgi" and self._kit_wants_lifespan():
                check_app(self.app, "asgi")
                with advice_on_starting():
                    self._kit_lifespan = await stack.enter_async_context(Lifespan(self.app))
            yield

    async def _kit_start(self) -> None:
        if self._kit_server is not None and not self._kit_server.started:
            await self._kit_server.start()
        client = self.get_http_client()
        if not isinstance(client, AsyncTestClient):
            raise TypeError(
                f"get_http_client() must return an AsyncTestClient, not {client!r}. Open any "
                "other client in asyncSetUp(), with self.enterAsyncContext()."
            )
        self.http_client = self._kit_client = client
        await client.start()

    async def _kit_stop(self) -> None:
        server, client = self._kit_server, vars(self).pop("_kit_client", None)
        try:
            if client is not None:
                await client.close()
        finally:
            if server is not None:
                await (server.close() if self._kit_scope is None else server._settle())


class AsyncHTTPSTestCase(AsyncHTTPTestCase):
    """An `AsyncHTTPTestCase` over TLS. The client verifies the server's certificate.

    Other clients can use `self.http_server.client_ssl_context` or `self.http_server.ca_file`.
    """

    def get_ssl_options(self) -> ssl.SSLContext | Mapping[str, Any]:
        """Return an SSLContext, or a dict with `certfile` and `keyfile`.

        By default, a certificate for localhost, 127.0.0.1 and ::1 from a generated CA.
        """
        return tls.default_ssl_options()

    def get_protocol(self) -> str:
        """Return "https"."""
        return "https"

    def _kit_tls(self) -> Any:
        if getattr(self.get_ssl_options, "__func__", None) is AsyncHTTPSTestCase.get_ssl_options:
            return True  # the same certificate, in a context that is made once
        options: object = self.get_ssl_options()
        if options is None or options is False:
            raise TypeError(f"get_ssl_options() returned {options}. Is a `return` missing?")
        return options


def _no_server(what: str) -> str:
    return f'{what} needs a live server, and this class has transport="memory". Use "socket".'


def _options_from(case: AsyncHTTPTestCase, method: str) -> dict[str, Any]:
    if not isinstance(options := getattr(case, method)(), Mapping):
        raise TypeError(f"{method}() must return a dict, not {options!r}.")
    return dict(options)
