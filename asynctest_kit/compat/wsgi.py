"""Call a WSGI app on the test's own thread, where its errors and context variables belong."""

import contextlib
from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, Self

from asynctest_kit.apps.wsgi.call import WSGIApp, WSGICall
from asynctest_kit.apps.wsgi.environ import Environ, environ_of_request
from asynctest_kit.core.running_test import default_timeout
from asynctest_kit.deadlines.scopes import BlockingDeadline
from asynctest_kit.http.headers import Field
from asynctest_kit.http.request import Request
from asynctest_kit.http.urls import Origin

_ONLY_FROM_SERVERS = ("REMOTE_ADDR", "REMOTE_PORT", "REQUEST_URI", "wsgi.input_terminated")


def bare_environ(method: str, origin: Origin) -> Environ:
    """Return the environ for "/" at `origin`, with no peer, headers or body."""
    environ = environ_of_request(Request(method, origin, "/", []))
    for key in _ONLY_FROM_SERVERS:
        del environ[key]
    return environ


def environ_key(header_name: str) -> str:
    """Return a header's key. Unlike a server, the peers' clients let a name with "_" through."""
    key = header_name.upper().replace("-", "_")
    return key if key in ("CONTENT_TYPE", "CONTENT_LENGTH") else f"HTTP_{key}"


def wsgi_text(text: str) -> str:
    """Return `text` as an environ holds it: one character for each byte of its UTF-8."""
    return text.encode().decode("latin-1")


class _Output:
    """The output of the app. It doesn't refer to the call, so a dropped reply goes at once."""

    status = ""

    def __init__(self, app: WSGIApp) -> None:
        self._app = app
        self.fields: list[Field] = []
        self.chunks: deque[bytes] = deque()

    def app(self, environ: Environ, start_response: Callable[..., Any]) -> Any:
        # The head is taken here, as an empty first chunk must be enough to return a response.
        def note_head(status: str, headers: list[Field], exc_info: Any = None) -> Any:
            write = start_response(status, headers, exc_info)
            self.status, self.fields = status, list(headers)
            return write

        return self._app(environ, note_head)

    def send_head(self, status: int, reason: str, fields: list[Field]) -> None:
        pass

    def send_body(self, chunk: bytes) -> None:
        self.chunks.append(chunk)


class Reply:
    """A call of `app`, run as far as its first chunk. Iterating runs the rest. Close it after use.

    Each wait has the test's deadline. With `whole`, one deadline covers the entire call.
    """

    def __init__(self, app: WSGIApp, environ: Environ, whole: bool = False) -> None:
        self._what = f"{environ.get('REQUEST_METHOD')} {environ.get('PATH_INFO')}"
        self._output = output = _Output(app)
        self._call = WSGICall(output.app, environ, output, validate=False)
        with BlockingDeadline(default_timeout(), self._what):
            while not self._call.complete and (whole or not output.status):
                self._step()
            if whole:
                self._call.close()
        self.status, self.fields = output.status, output.fields

    def _step(self) -> None:
        try:
            self._call.step()
        except BaseException:
            self._call.close()
            raise

    def _deadline(self) -> AbstractContextManager[object]:
        if self._call.complete:
            return contextlib.nullcontext()
        return BlockingDeadline(default_timeout(), f"Reading the response to {self._what}")

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> bytes:
        chunks = self._output.chunks
        if not chunks:
            with self._deadline():
                while not chunks and not self._call.complete:
                    self._step()
        if not chunks:
            raise StopIteration
        return chunks.popleft()

    def read_ahead(self) -> None:
        """Take the rest of the body under one deadline, which an endless stream can't renew."""
        with self._deadline():
            while not self._call.complete:
                self._step()

    def close(self) -> None:
        """Close the app's iterable. Safe to repeat."""
        with BlockingDeadline(default_timeout(), f"Closing the response to {self._what}"):
            self._call.close()
