"""`BaseClient`: what both clients have. They differ only in what a request returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, Generic, TypeVar, Unpack

from asynctest_kit.client.request_flow import RequestFlow
from asynctest_kit.client.session import DefaultHeaders
from asynctest_kit.client.stream_context import StreamContext
from asynctest_kit.client.streams import (
    AsyncStreamResponse,
    StreamResponse,
    open_stream,
    sync_stream,
)
from asynctest_kit.client.sync_bridge import SyncRunner, Timeout
from asynctest_kit.client.target import Target
from asynctest_kit.client.websocket import AsyncWebSocket, WebSocket, open_websocket
from asynctest_kit.deadlines.scopes import Deadline
from asynctest_kit.http.cookie_jar import CookieJar
from asynctest_kit.http.cookies import checked_pairs
from asynctest_kit.http.did_you_mean import suggesting
from asynctest_kit.http.headers import HeadersInput
from asynctest_kit.http.options import CookiesInput, RequestOptions
from asynctest_kit.servers.server import TestServer
from asynctest_kit.settings import optional_duration

Returned = TypeVar("Returned")

_INSTEAD = {
    "aclose": "close()",
    "auth": "auth= on the client or a request, or headers['Authorization']",
    "base_url": "make_url(), or base_url= when making the client",
    "delete_cookie": "cookies.delete(name)",
    "environ_base": "headers, or extras= on a request",
    "get_cookie": "cookies.find(name)",
    "open": "request(method, path)",
    "raise_request_exception": "raise_app_errors",
    "raise_server_exceptions": "raise_app_errors",
    "set_cookie": "cookies.set(name, value)",
    "simulate_request": "request(method, path)",
    "simulate_ws": "websocket(path)",
    "websocket_connect": "websocket(path)",
    "ws_connect": "websocket(path)",
}


@suggesting(_INSTEAD)
class BaseClient(ABC, Generic[Returned]):
    """The base class of both clients. Any `path` may also be an absolute URL."""

    __test__ = False

    def __init__(self, target: Target) -> None:
        self._target = target
        self._session = target.session

    def __repr__(self) -> str:
        where = "in memory" if self._target.in_memory else "over a socket"
        return f"<{type(self).__name__} for {self.app or self.make_url()!r}, {where}>"

    @property
    def app(self) -> Any:
        """The app, or None for a client of a URL."""
        return self._target.app

    @property
    def server(self) -> TestServer | None:
        """The live server that this client talks to, or None."""
        return self._target.server

    def make_url(self, path: str = "") -> str:
        """Return the absolute URL of `path`."""
        return self._target.make_url(path)

    @property
    def cookies(self) -> CookieJar:
        """The cookies that this client holds."""
        return self._session.jar

    @cookies.setter
    def cookies(self, cookies: CookiesInput) -> None:
        pairs = checked_pairs(cookies)
        if pairs and not self._session.use_cookies:
            raise ValueError("This client has no jar, as it was made with use_cookies=False.")
        self._session.jar.clear()
        self._session.jar.update(pairs)

    @property
    def headers(self) -> DefaultHeaders:
        """The headers of every request. Assigning replaces all but the kit's own defaults."""
        return DefaultHeaders(self._session)

    @headers.setter
    def headers(self, headers: HeadersInput) -> None:
        self._session.change_defaults(headers, replace=True)

    @property
    def follow_redirects(self) -> bool:
        """Whether a request follows redirects, unless it says otherwise."""
        return self._session.follow_redirects

    @follow_redirects.setter
    def follow_redirects(self, follow: bool) -> None:
        self._session.follow_redirects = follow

    @property
    def raise_app_errors(self) -> bool:
        """Whether a request raises the app's exception, unless it says otherwise."""
        return self._session.wants("raise_app_errors")

    @raise_app_errors.setter
    def raise_app_errors(self, wanted: bool) -> None:
        self._session.own["raise_app_errors"] = wanted

    @property
    def wait_for_app(self) -> bool:
        """Whether a request waits for the app's call to end, unless it says otherwise."""
        return self._session.wants("wait_for_app")

    @wait_for_app.setter
    def wait_for_app(self, wanted: bool) -> None:
        self._session.own["wait_for_app"] = wanted

    @property
    def timeout(self) -> float:
        """The real seconds that a request or wait gets, unless it says otherwise."""
        return self._session.seconds()

    @timeout.setter
    def timeout(self, timeout: float | str | None) -> None:
        self._session.timeout = optional_duration(timeout)

    @abstractmethod
    def request(self, method: str, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make a request with any method."""

    def get(self, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make a GET request."""
        return self.request("GET", path, **options)

    def head(self, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make a HEAD request."""
        return self.request("HEAD", path, **options)

    def post(self, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make a POST request."""
        return self.request("POST", path, **options)

    def put(self, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make a PUT request."""
        return self.request("PUT", path, **options)

    def patch(self, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make a PATCH request."""
        return self.request("PATCH", path, **options)

    def delete(self, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make a DELETE request."""
        return self.request("DELETE", path, **options)

    def options(self, path: str = "/", **options: Unpack[RequestOptions]) -> Returned:
        """Make an OPTIONS request."""
        return self.request("OPTIONS", path, **options)

    def stream(
        self, method: str, path: str = "/", **options: Unpack[RequestOptions]
    ) -> StreamContext[AsyncStreamResponse, StreamResponse]:
        """Return a context manager that gives the response at its headers. Leaving disconnects."""
        flow = partial(self._flow, method, path, options)
        return StreamContext(flow, open_stream, sync_stream, self._blocking)

    def websocket(
        self,
        path: str = "/",
        subprotocols: Sequence[str] | None = None,
        **options: Unpack[RequestOptions],
    ) -> StreamContext[AsyncWebSocket, WebSocket]:
        """Return a context manager that gives an open WebSocket, or raises WebSocketRefused."""
        flow = partial(self._flow, "GET", path, options)
        start = partial(open_websocket, subprotocols or ())
        return StreamContext(flow, start, WebSocket, self._blocking)

    def _flow(self, method: str, path: str, options: Mapping[str, Any]) -> RequestFlow:
        transport = self._target.ready_transport()
        if transport is None:
            raise RuntimeError(
                "This client is not open. Use `async with AsyncTestClient(app) as client:` in "
                "async code, and `TestClient(app)` with plain `with` blocks in synchronous code."
            )
        return RequestFlow(self._session, transport, method, path, options)

    def _seconds(self, timeout: Timeout) -> float:
        return optional_duration(timeout) or self.timeout

    async def _background_ended(self, seconds: float) -> None:
        with Deadline(seconds, "The wait for the app's background work"):
            while running := [each for each in self._session.background if each.running]:
                await running[0].ended()

    @abstractmethod
    def _blocking(self) -> AbstractContextManager[SyncRunner]:
        """Return a context in which the client is open, and synchronous code can wait."""
