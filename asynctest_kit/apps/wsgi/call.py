"""The server's side of one call of a WSGI app (PEP 3333). It does no I/O.

Invariants:
- The head goes out with the first piece of body that isn't empty, or at the end, never sooner.
  Until then, `start_response` with `exc_info` may replace it, and an error may become a 500.
- The iterable's `close()` is called once, however the call ends.
"""

import re
from collections.abc import Callable, Iterator
from typing import Any, Protocol
from wsgiref.util import is_hop_by_hop

from asynctest_kit.apps.error_capture import record_caught
from asynctest_kit.apps.wsgi.environ import Environ
from asynctest_kit.http.errors import ProtocolViolation
from asynctest_kit.http.headers import Field
from asynctest_kit.http.response_rules import check_field, check_status

WSGIApp = Callable[[Environ, Callable[..., Any]], Any]

_STATUS = re.compile(r"([0-9]{3}) ([\t -~\x80-\xff]*)")
_END = object()


class ResponseSink(Protocol):
    """An object that takes a response as the app produces it."""

    def send_head(self, status: int, reason: str, fields: list[Field]) -> None:
        """Take the head. Called once, before any body."""

    def send_body(self, chunk: bytes) -> None:
        """Take a piece of the body, which is not empty."""


class WSGICall:
    """One call of a WSGI app. Call `step` until `complete`, then always `close`.

    Without `validate`, only what makes a response impossible to read is an error.
    """

    head_sent = False
    complete = False
    _called = False
    _head: tuple[int, str, list[Field]] | None = None
    _result: Any = None
    _pieces: Iterator[object] | None = None

    def __init__(
        self, app: WSGIApp, environ: Environ, sink: ResponseSink, validate: bool = True
    ) -> None:
        self._app = app
        self._environ = environ
        self._sink = sink
        self._validate = validate

    def step(self) -> None:
        """Call the app, if that is still to do, and take one piece from its iterable."""
        if self._pieces is None:
            self._result = result = self._app(self._environ, self._start_response)
            self._pieces = _iterate(result)
        piece = next(self._pieces, _END)
        if piece is _END:
            if not self.head_sent:
                self._send_head("returned")
            self.complete = True
        elif piece or not isinstance(piece, bytes):
            self._write(piece)

    def close(self) -> None:
        """Close the app's iterable. Safe to repeat."""
        result, self._result, self._pieces = self._result, None, iter(())
        close = getattr(result, "close", None)
        if close is not None:
            close()

    def _start_response(
        self, status: str, headers: list[Field], exc_info: Any = None
    ) -> Callable[[bytes], None]:
        if exc_info:
            if self.head_sent:
                raise exc_info[1].with_traceback(exc_info[2])
            if isinstance(exc_info[1], Exception):  # as from Bottle, or from error middleware
                record_caught(exc_info[1], "answered")
        elif self._called and self._validate:
            raise ProtocolViolation(
                "PEP 3333: start_response may be called again only with exc_info."
            )
        self._called = True  # even if this call fails
        if self._validate:
            self._head = (*_checked_status(status), _checked_headers(headers))
        else:
            digits, _, reason = status.partition(" ")
            self._head = (int(digits), reason, list(headers))
        return self._write

    def _write(self, chunk: object) -> None:
        if not isinstance(chunk, bytes):
            raise ProtocolViolation(
                f"PEP 3333: a body is made of bytes, not of {type(chunk).__name__}: {chunk!r:.80}."
            )
        if self.complete:
            raise ProtocolViolation("PEP 3333: write() was called after the response had ended.")
        if not self.head_sent:
            self._send_head("produced a body")
        if chunk:
            self._sink.send_body(chunk)

    def _send_head(self, occasion: str) -> None:
        if self._head is None:
            raise ProtocolViolation(f"PEP 3333: the app {occasion} without calling start_response.")
        self.head_sent = True
        self._sink.send_head(*self._head)


def _iterate(result: Any) -> Iterator[object]:
    if not isinstance(result, str | bytes) or not result:
        try:
            return iter(result)
        except TypeError:
            if hasattr(result, "__iter__"):  # the app's own __iter__ failed
                raise
    raise ProtocolViolation(
        f"PEP 3333: an app returns an iterable of bytes, such as [b'text'], not {result!r:.80}."
    )


def _checked_status(status: object) -> tuple[int, str]:
    match = _STATUS.fullmatch(status) if isinstance(status, str) else None
    if match is None:
        raise ProtocolViolation(
            "PEP 3333: a status is a str with a code, a space and a reason, such as '200 OK', "
            f"not {status!r}."
        )
    check_status(int(match[1]))
    return int(match[1]), match[2].strip(" \t")


def _checked_headers(headers: object) -> list[Field]:
    if not isinstance(headers, list):
        raise ProtocolViolation(f"PEP 3333: the headers are a list of tuples, not {headers!r}.")
    fields = []
    for field in headers:
        is_pair = isinstance(field, tuple) and len(field) == 2
        name, value = field if is_pair else (None, None)
        if not (isinstance(name, str) and isinstance(value, str)):
            raise ProtocolViolation(f"PEP 3333: a header is a tuple of two str, not {field!r}.")
        check_field(name, value)
        if is_hop_by_hop(name):
            raise ProtocolViolation(
                f"PEP 3333: an app may not set the hop-by-hop header {name}; the server does. "
                "Some servers let it pass, and waitress answers 500. Remove the header, or give "
                "the client validate=False."
            )
        fields.append((name, value.strip(" \t")))
    return fields
