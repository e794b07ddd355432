"""The server's two callables for an ASGI app that a test calls by hand."""

import asyncio
import re
import time
from collections.abc import Iterator, Mapping
from typing import Any, Self

from asynctest_kit.backends.flag import Flag
from asynctest_kit.http.bodies import to_bytes
from asynctest_kit.introspection.real_time import now

Event = dict[str, Any]

DEFAULT_CHUNK_SIZE = 4096
_DEFAULT_STAY = 30
_HEADER_NAME = re.compile(rb"[a-z][a-z0-9_-]*")
_CONTROL_CHARACTER = re.compile(rb"[\x00-\x1f]")
_LIFESPAN_ANSWER = re.compile(r"lifespan\.(startup|shutdown)\.(complete|failed)")


class ASGILifespanEventEmitter:
    """A lifespan's `receive`: start-up, an unknown event to ignore, and shutdown when notified."""

    def __init__(self, shutting_down: asyncio.Condition) -> None:
        self._shutting_down = shutting_down
        self._opening = iter(("lifespan.startup", "lifespan._nonstandard_event"))

    async def emit(self) -> Event:
        """Return the next event."""
        if kind := next(self._opening, None):
            return {"type": kind}
        async with self._shutting_down:
            await self._shutting_down.wait()
        return {"type": "lifespan.shutdown"}

    __call__ = emit


class ASGIRequestEventEmitter:
    """A request's `receive`: the body in chunks, then a disconnect when the client leaves.

    The client leaves at the Unix time `disconnect_at`, by default in 30 seconds. At 0 it is gone
    before it has sent anything. The events take every form that ASGI allows, empty ones too.
    """

    def __init__(
        self,
        body: str | bytes | memoryview | None = None,
        chunk_size: int | None = None,
        disconnect_at: float | None = None,
    ) -> None:
        size = DEFAULT_CHUNK_SIZE if chunk_size is None else chunk_size
        if size < 1:
            raise ValueError(f"A chunk size is 1 byte or more, not {size!r}.")
        content = to_bytes(b"" if body is None else body, "A request's body")
        self._upload = _request_events(content, size)
        self._withholding = self._gone_at_once = disconnect_at == 0
        self._left = Flag()
        if disconnect_at is None:
            self._stay(_DEFAULT_STAY)
        else:  # the caller has it from time.time(), mocked or not
            self._stay(disconnect_at and disconnect_at - time.time())

    def _stay(self, seconds: float) -> Self:
        self._leaves_at = now() + seconds
        return self

    @property
    def disconnected(self) -> bool:
        """Whether the client has left."""
        return self._left.is_set or now() >= self._leaves_at

    def disconnect(self, exhaust_body: bool | None = None) -> None:
        """Leave now. The app still gets the rest of the body, unless `exhaust_body` is False."""
        if exhaust_body is not None and not self._gone_at_once:
            self._withholding = not exhaust_body
        self._left.set()

    async def emit(self) -> Event:
        """Return the next event. After the body, that waits for the client to leave."""
        if not self._withholding and (event := next(self._upload, None)):
            return event
        if not self.disconnected:
            try:
                async with asyncio.timeout(self._leaves_at - now()):
                    await self._left.wait()
            except TimeoutError:
                self._left.set()
        return {"type": "http.disconnect"}

    __call__ = emit


def _request_events(body: bytes, size: int) -> Iterator[Event]:
    """Vary the events by the body alone, so that no test depends on those that ran before it."""
    keyless, empty = {"more_body": True}, {"more_body": True, "body": b""}
    kind = {"type": "http.request"}
    yield kind | keyless
    yield kind | empty
    *starts, last = range(0, len(body) or 1, size)
    for index, start in enumerate(starts):
        yield kind | {"more_body": True, "body": body[start : start + size]}
        if index % 2 == 0:
            yield kind | (empty if index % 4 else keyless)
    final: Event = {"body": body[last:]} if body else {}
    yield kind | final | ({"more_body": False} if len(body) % 2 else {})


class ASGIResponseEventCollector:
    """An app's `send`. It raises TypeError or ValueError at an event that breaks ASGI's rules."""

    def __init__(self) -> None:
        #: Every event up to the end of the body, as it was sent.
        self.events: list[Mapping[str, Any]] = []
        self.status: int | None = None
        self.headers: list[tuple[str, str]] = []
        self.body_chunks: list[bytes] = []
        #: None until the body starts.
        self.more_body: bool | None = None

    async def collect(self, event: Mapping[str, Any]) -> None:
        """Check and record one event."""
        if self.more_body is False:
            return
        self.events.append(event)
        kind = _typed(event["type"], str, "An event's type")
        if kind == "http.response.start":
            self.headers += [_decode_header(*pair) for pair in event.get("headers", ())]
            self.status = _typed(event["status"], int, "A status")
        elif kind == "http.response.body":
            self.body_chunks.append(_typed(event.get("body", b""), bytes, "A body"))
            self.more_body = _typed(event.get("more_body", False), bool, "more_body")
        elif not _LIFESPAN_ANSWER.fullmatch(kind):
            raise ValueError(f"ASGI: {kind!r} is no event of an HTTP response or a lifespan.")

    __call__ = collect


def _typed(value: object, wanted: type, what: str) -> Any:
    if not isinstance(value, wanted):
        raise TypeError(f"ASGI: {what} must be {wanted.__name__}, not {value!r:.80}.")
    return value


def _decode_header(name: bytes, value: bytes) -> tuple[str, str]:
    _typed(name, bytes, "A header's name")
    _typed(value, bytes, "A header's value")
    if not _HEADER_NAME.fullmatch(name):
        raise ValueError(
            f"Bad header name {name!r}: it takes lowercase letters, digits, '-' and '_'."
        )
    if _CONTROL_CHARACTER.search(value):
        raise ValueError(f"Bad header value {value!r} for {name!r}: it has a control character.")
    return name.decode(), value.decode("latin-1")
