"""The record of the requests that have reached a fake app."""

import json
import zlib
from typing import Any

from asynctest_kit.http.headers import Field, Headers

#: What one host keeps. Reading past a limit raises, so that no test checks a part as the whole.
MAX_REQUESTS = 100_000
MAX_BODY_BYTES = 64 * 1024 * 1024


class ReceivedRequest:
    """A request as its client sent it: `method`, `url`, `headers`, `body` and `json`."""

    def __init__(self, method: str, origin: str, target: str, fields: list[Field]) -> None:
        self.method = method
        #: The absolute URL, with the query.
        self.url = origin + target if target.startswith("/") else target
        #: The path, without the query.
        self.path = target.partition("?")[0]
        self.headers = Headers(fields)
        self._chunks: list[bytes] | None = []

    def __repr__(self) -> str:
        return f"<ReceivedRequest {self.method} {self.url}>"

    @property
    def body(self) -> bytes:
        """As much of the body as has arrived."""
        if self._chunks is None:
            raise ValueError(
                f"The body of {self.method} {self.url} was not kept, as a host keeps "
                f"{MAX_BODY_BYTES // 2**20} MiB of bodies in all. Check it in the fake app."
            )
        return b"".join(self._chunks)

    @property
    def json(self) -> Any:
        """The body parsed as JSON, or None if it is empty. Anything else raises ValueError."""
        if not (body := self.body):
            return None
        try:
            if self.headers.get("content-encoding", "").lower() in ("gzip", "deflate"):
                body = zlib.decompress(body, zlib.MAX_WBITS | 32)  # 32: either kind of header
            return json.loads(body)
        except (ValueError, zlib.error) as error:
            raise ValueError(
                f"The body of {self.method} {self.url} is not JSON ({error}). "
                f"It begins {body[:80]!r}."
            ) from None


class RequestLog:
    """The requests that one host keeps."""

    def __init__(self) -> None:
        self._requests: list[ReceivedRequest] = []
        self._body_bytes = 0
        self._is_full = False

    def all(self) -> list[ReceivedRequest]:
        """Return the list itself, which goes on growing."""
        if self._is_full:
            raise ValueError(
                f"A host keeps {MAX_REQUESTS:,} requests, and more have come. "
                "Count them in the fake app."
            )
        return self._requests

    def add(self, request: ReceivedRequest) -> None:
        """Keep a request whose head has arrived."""
        if len(self._requests) < MAX_REQUESTS:
            self._requests.append(request)
        else:
            self._is_full = True

    def add_to_body(self, request: ReceivedRequest, data: bytes) -> None:
        """Keep the next part of a body. One that doesn't fit leaves its room to later ones."""
        if request._chunks is None:
            return
        request._chunks.append(data)
        self._body_bytes += len(data)
        if self._body_bytes > MAX_BODY_BYTES:
            self._body_bytes -= sum(map(len, request._chunks))
            request._chunks = None
