"""The methods that both clients have. They differ only in what a request returns."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Generic, TypeVar, Unpack

from asynctest_kit.http.blocking import Run
from asynctest_kit.http.call import Call
from asynctest_kit.http.jar import CookieJar
from asynctest_kit.http.opening import Opening
from asynctest_kit.http.options import RequestOptions
from asynctest_kit.http.session import Session

if TYPE_CHECKING:
    from asynctest_kit.http.streams import AsyncStreamResponse, StreamResponse
    from asynctest_kit.http.websocket import AsyncWebSocket, WebSocket

Returned = TypeVar("Returned")


class Verbs(ABC, Generic[Returned]):
    """A `path` may also be an absolute URL."""

    __test__ = False
    _session: Session

    @property
    def cookies(self) -> CookieJar:
        """The cookies that this client holds."""
        return self._session.jar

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
    ) -> Opening["AsyncStreamResponse", "StreamResponse"]:
        """Return a context manager that gives the response at its headers. Leaving disconnects."""
        from asynctest_kit.http.streams import StreamOpener

        return Opening(lambda: StreamOpener(self._call(method, path, options)), self._blocking)

    def websocket(
        self,
        path: str = "/",
        *,
        subprotocols: Sequence[str] | None = None,
        **options: Unpack[RequestOptions],
    ) -> Opening["AsyncWebSocket", "WebSocket"]:
        """Return a context manager that gives an open WebSocket, or raises WebSocketRefused."""
        from asynctest_kit.http.websocket import WebSocketOpener

        return Opening(
            lambda: WebSocketOpener(self._call("GET", path, options), subprotocols or ()),
            self._blocking,
        )

    @abstractmethod
    def _call(self, method: str, path: str, options: Mapping[str, Any]) -> Call:
        """Return the call for a request, on the transport that is open."""

    @abstractmethod
    def _blocking(self) -> AbstractContextManager[Run]:
        """Return a context in which the client is open, and synchronous code can wait."""
