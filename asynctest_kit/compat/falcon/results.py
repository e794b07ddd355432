"""What a simulated request returns."""

import asyncio
import json
from collections.abc import Iterable, Sequence
from datetime import datetime
from functools import cached_property
from http.cookies import Morsel, SimpleCookie
from typing import Any, cast

import falcon
from falcon.util import CaseInsensitiveDict

from asynctest_kit.backends.portable import checkpoint
from asynctest_kit.compat.falcon.app_task import finish
from asynctest_kit.compat.falcon.events import ASGIRequestEventEmitter
from asynctest_kit.compat.falcon.utilities import get_encoding_from_headers
from asynctest_kit.http.headers import Field

_SHOWN_AT_EACH_END = 20
_COLOURS = {"1": "blue", "2": "green", "3": "magenta", "4": "red", "5": "red"}


class Cookie:
    """A cookie that a response set. An attribute that it didn't have is None or False."""

    def __init__(self, morsel: "Morsel[str]") -> None:
        given = {key: value for key, value in morsel.items() if value}
        # Parsed on use, so that one malformed attribute leaves the rest readable.
        self._expires, self._max_age = given.get("expires"), given.get("max-age")
        self.name: str = morsel.key
        self.value: str = morsel.value
        self.domain: str | None = given.get("domain")
        self.path: str | None = given.get("path")
        self.same_site: str | None = given.get("samesite")
        self.secure = "secure" in given
        self.http_only = "httponly" in given
        self.partitioned = "partitioned" in given

    @property
    def expires(self) -> datetime | None:
        """When the cookie expires."""
        return falcon.http_date_to_dt(self._expires, obs_date=True) if self._expires else None

    @property
    def max_age(self) -> int | None:
        """How many seconds the cookie lasts."""
        return None if self._max_age is None else int(self._max_age)

    def __repr__(self) -> str:
        return f"<Cookie {self.name}={self.value!r}>"


class _Head:
    """The status and headers of a result."""

    def __init__(self, status: str, headers: Iterable[Field]) -> None:
        self._fields = list(headers)
        #: The code with its reason, such as "200 OK".
        self.status = status
        self.status_code = int(status[:3])
        #: Of a repeated header, this has the last value.
        self.headers = cast("dict[str, str]", CaseInsensitiveDict(self._fields))
        self.content_type = self.headers.get("content-type")
        self.encoding = get_encoding_from_headers(self.headers)

    @cached_property
    def cookies(self) -> dict[str, Cookie]:
        """The cookies that the response set, by name."""
        morsels = SimpleCookie()
        for line in (value for name, value in self._fields if name.lower() == "set-cookie"):
            morsels.load(line)
        return {name: Cookie(morsel) for name, morsel in morsels.items()}


class Result(_Head):
    """A whole response: `status`, `status_code`, `headers`, `cookies`, `encoding` and the body."""

    def __init__(self, iterable: Iterable[bytes], status: str, headers: Iterable[Field]) -> None:
        super().__init__(status, headers)
        self.content = b"".join(iterable)

    @cached_property
    def text(self) -> str:
        """The body as text, in `encoding` or else UTF-8."""
        return self.content.decode(self.encoding or "utf-8")

    @property
    def json(self) -> Any:
        """The body as JSON, or None if it is empty."""
        return json.loads(self.text) if self.content else None

    def _excerpt(self) -> str:
        body, edge = self.content, _SHOWN_AT_EACH_END
        return repr(body if len(body) <= 2 * edge else b"...".join((body[:edge], body[-edge:])))

    def __repr__(self) -> str:
        media = f" {self.content_type}" if self.content_type else ""
        return f"Result<{self.status}{media} {self._excerpt()}>"

    def __rich__(self) -> str:
        styled = (
            (f"bold {_COLOURS.get(self.status[0], 'cyan')}", self.status),
            ("italic yellow", self.content_type or ""),
            ("grey50", self._excerpt()),
        )
        return f"[bold]Result[/]<{' '.join(f'[{style}]{text}[/]' for style, text in styled)}>"


class ResultBodyStream:
    """A reader of a list of chunks that is still growing."""

    def __init__(self, chunks: Sequence[bytes]) -> None:
        self._chunks = chunks
        self._taken = 0

    async def read(self) -> bytes:
        """Let the app take a turn, and return what has come since the last read, or b""."""
        await checkpoint()
        fresh = self._chunks[self._taken :]
        self._taken += len(fresh)
        return b"".join(fresh)


class StreamedResult(_Head):
    """A response whose body is still coming, through `stream`. Its head is as in `Result`."""

    def __init__(
        self,
        body_chunks: Sequence[bytes],
        status: str,
        headers: Iterable[Field],
        task: "asyncio.Task[Any]",
        req_event_emitter: ASGIRequestEventEmitter,
    ) -> None:
        super().__init__(status, headers)
        self.stream = ResultBodyStream(body_chunks)
        self._task, self._client = task, req_event_emitter

    async def finalize(self) -> None:
        """Disconnect, and wait for the app to return."""
        self._client.disconnect()
        await finish(
            self._task,
            "Closing the stream",
            "The client has disconnected, but the app goes on. It notices only between events.",
        )
