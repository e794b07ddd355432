"""The rules of HTTP that every response must obey, from an ASGI app or a WSGI app."""

import re
from collections.abc import Sequence
from http import HTTPStatus
from typing import NamedTuple

from asynctest_kit.http.errors import ProtocolViolation
from asynctest_kit.http.headers import Field, is_token

REASONS = {status.value: status.phrase for status in HTTPStatus}
#: What a server sends for an app that failed before its response began.
ERROR_BODY = b"Internal Server Error"
ERROR_FIELDS = (("content-type", "text/plain; charset=utf-8"), ("connection", "close"))

_find_illegal = re.compile(r"[^\t -~\x80-\xff]").search


def check_status(status: object) -> None:
    """Raise unless `status` can end a request."""
    if not isinstance(status, int) or not 200 <= status <= 599:
        raise ProtocolViolation(
            f"HTTP: a final status is an int from 200 to 599, not {status!r} (RFC 9110, 15)."
        )


def check_field(name: str, value: str) -> None:
    """Raise unless a response may have this header."""
    if not is_token(name):
        raise ProtocolViolation(
            f"HTTP: a header name is a token, and {name!r} is not (RFC 9110, 5.1)."
        )
    if not (value.isascii() and value.isprintable()) and (found := _find_illegal(value)):
        raise ProtocolViolation(
            f"HTTP: a header value is Latin-1 with no control characters, but {name}: {value!r} "
            f"has {found[0]!r} (RFC 9110, 5.5)."
        )


class Head(NamedTuple):
    """A response's head as a client would get it, and the length of body that it promises."""

    status: int
    fields: Sequence[Field]
    length: int | None


def frame_head(status: int, fields: list[Field], version: str, validate: bool = True) -> Head:
    """Check the headers that delimit the body, and set them as a server does."""
    if not validate:
        return Head(status, fields, None)
    lengths, chunked = [], False
    for name, value in fields:
        name = name.lower()
        if name == "content-length":
            lengths.append(value)
        elif name == "transfer-encoding":
            if chunked or value.lower() != "chunked":
                raise ProtocolViolation(
                    "HTTP: Transfer-Encoding is the server's business, and servers apply only "
                    f"'chunked', once; the app set {value!r}. To compress, use Content-Encoding."
                )
            chunked = True
    if lengths and (len(set(lengths)) > 1 or not (lengths[0].isascii() and lengths[0].isdecimal())):
        raise ProtocolViolation(
            f"HTTP: Content-Length is one number of bytes, not {', '.join(lengths)!r} "
            "(RFC 9110, 8.6)."
        )
    if len(lengths) > 1:
        fields = [*_without(fields, "content-length"), ("content-length", lengths[0])]
    if status in (204, 304):
        return Head(status, fields, 0)
    if lengths and not chunked:
        return Head(status, fields, int(lengths[0]))
    fields = _without(fields, "content-length", "transfer-encoding")
    return Head(status, fields + [("transfer-encoding", "chunked")] * (version == "1.1"), None)


def _without(fields: list[Field], *lower_names: str) -> list[Field]:
    return [field for field in fields if field[0].lower() not in lower_names]


class BodyFraming:
    """A check that a body has the length that its head promised. It drops a body for HEAD."""

    __slots__ = ("_dropped", "_length", "_sent", "_status")

    def __init__(self, method: str, head: Head) -> None:
        self._status, _, self._length = head
        self._dropped = method == "HEAD"
        self._sent = 0

    @property
    def satisfied(self) -> bool:
        """Whether a client on the wire would have the whole response by now."""
        return self._dropped or self._sent == self._length

    def take(self, chunk: bytes) -> bytes:
        """Return what the client gets of this piece of the body."""
        if self._dropped:
            return b""
        self._sent += len(chunk)
        if self._length is not None and self._sent > self._length:
            if self._status in (204, 304):
                raise ProtocolViolation(
                    f"HTTP: a {self._status} response has no body, but the app sent "
                    f"{chunk[:50]!r} (RFC 9110, 6.4.1)."
                )
            raise self._wrong_length()
        return chunk

    def finish(self) -> None:
        """Raise unless the body may end here."""
        if self._length is not None and self._sent != self._length and not self._dropped:
            raise self._wrong_length()

    def _wrong_length(self) -> ProtocolViolation:
        return ProtocolViolation(
            f"HTTP: Content-Length is {self._length}, but the app sent {self._sent} bytes of "
            "body (RFC 9110, 8.6)."
        )
