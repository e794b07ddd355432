"""aiohttp's `TestClient`: a real ClientSession that takes paths on a test server."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any, Generic, TypeVar, cast

from aiohttp import ClientResponse, ClientSession, ClientWebSocketResponse, CookieJar, web
from aiohttp.abc import AbstractCookieJar
from yarl import URL

from asynctest_kit.compat.aiohttp.closing import Closing
from asynctest_kit.compat.aiohttp.private_apis import RequestContext, WebSocketContext, never_retry
from asynctest_kit.compat.aiohttp.servers import BaseTestServer
from asynctest_kit.compat.naming import named

RequestT = TypeVar("RequestT", bound=web.BaseRequest)
AppT = TypeVar("AppT", web.Application, None)


def _verb(method: str) -> Callable[..., RequestContext]:
    def send(self: "TestClient[Any, Any]", path: str | URL, **kwargs: Any) -> RequestContext:
        return RequestContext(self._request(method, path, **kwargs))

    doc = f"Send a {method} request, as `request` does."
    return named(send, f"TestClient.{method.lower()}", doc)


class TestClient(Closing, Generic[RequestT, AppT]):
    """A client for `server`, which it starts and closes. Other keywords go to the ClientSession."""

    def __init__(
        self,
        server: BaseTestServer,
        *,
        cookie_jar: AbstractCookieJar | None = None,
        loop: asyncio.AbstractEventLoop | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(server, BaseTestServer):
            error = TypeError(f"server must be TestServer instance, found type: {type(server)!r}")
            error.add_note("Wrap an app in this module's TestServer: TestClient(TestServer(app)).")
            raise error
        if cookie_jar is None:
            cookie_jar = CookieJar(unsafe=True, loop=loop)  # else an IP address can set none
        self._server = server
        self._session = ClientSession(cookie_jar=cookie_jar, loop=loop, **kwargs)
        never_retry(self._session)  # a dropped connection is for the test to see
        self._responses: list[ClientResponse] = []
        self._websockets: list[ClientWebSocketResponse] = []

    @property
    def server(self) -> BaseTestServer:
        """The test server."""
        return self._server

    @property
    def session(self) -> ClientSession:
        """The session underneath, which needs whole URLs."""
        return self._session

    @property
    def app(self) -> AppT:
        """The server's application, or None for a raw server."""
        return cast(AppT, getattr(self._server, "app", None))

    @property
    def scheme(self) -> str:
        """The server's scheme."""
        return self._server.scheme

    @property
    def host(self) -> str:
        """The server's address."""
        return self._server.host

    @property
    def port(self) -> int | None:
        """The server's port, while it runs."""
        return self._server.port

    def make_url(self, path: str | URL) -> URL:
        """Return the absolute URL of `path` on the server."""
        return self._server.make_url(path)

    async def start_server(self, **kwargs: Any) -> None:
        """Start the server with these options, unless it is running."""
        await self._server.start_server(**kwargs)

    def request(self, method: str, path: str | URL, **kwargs: Any) -> RequestContext:
        """Send a request as `ClientSession.request` does. Use it with `await` or `async with`."""
        return RequestContext(self._request(method, path, **kwargs))

    delete = _verb("DELETE")
    get = _verb("GET")
    head = _verb("HEAD")
    options = _verb("OPTIONS")
    patch = _verb("PATCH")
    post = _verb("POST")
    put = _verb("PUT")

    def ws_connect(self, path: str | URL, **kwargs: Any) -> WebSocketContext:
        """Open a WebSocket as `ClientSession.ws_connect` does."""
        return WebSocketContext(self._ws_connect(path, **kwargs))

    # Suites override these two to add to every call, so they keep aiohttp's names.

    async def _request(self, method: str, path: str | URL, **kwargs: Any) -> ClientResponse:
        response = await self._session.request(method, self.make_url(path), **kwargs)
        self._responses.append(response)
        return response

    async def _ws_connect(self, path: str | URL, **kwargs: Any) -> ClientWebSocketResponse:
        websocket: ClientWebSocketResponse
        websocket = await self._session.ws_connect(self.make_url(path), **kwargs)
        self._websockets.append(websocket)
        return websocket

    async def close(self) -> None:
        """Close the responses, the WebSockets, the session and the server. Safe to repeat."""
        async with contextlib.AsyncExitStack() as steps:  # last first, and each despite an error
            steps.push_async_callback(self._server.close)
            steps.push_async_callback(self._session.close)
            while self._websockets:
                steps.push_async_callback(self._websockets.pop().close)
            while self._responses:
                self._responses.pop().close()
