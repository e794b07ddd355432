"""Responses that are read as they come."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Generic, NoReturn, Self, TypeVar

from asynctest_kit.client.request_flow import RequestFlow
from asynctest_kit.client.sync_bridge import SyncRunner, Timeout
from asynctest_kit.http.did_you_mean import suggesting
from asynctest_kit.http.errors import too_large
from asynctest_kit.http.response import ResponseHead
from asynctest_kit.http.sse import EventParser, LineBuffer, ServerSentEvent

Item = TypeVar("Item")

_INSTEAD = {
    **dict.fromkeys(("body", "content", "data", "get_data", "aread"), "read()"),
    **dict.fromkeys(("text", "iter_text", "aiter_text"), "lines(), or read().decode()"),
    **dict.fromkeys(("json", "get_json"), "json.loads() on what read() returns"),
    **dict.fromkeys(("iter_bytes", "aiter_bytes", "iter_content"), "chunks()"),
    **dict.fromkeys(("iter_lines", "aiter_lines"), "lines()"),
    **dict.fromkeys(("iter_sse", "aiter_sse"), "events()"),
}


@suggesting(_INSTEAD)
class _StreamHead(ResponseHead):
    """The base class of both kinds of streamed response."""

    _reader: "_Reader"


class AsyncStreamResponse(_StreamHead):
    """A response whose body is still coming. Each wait for an item has the request's timeout."""

    def __aiter__(self) -> AsyncIterator[bytes]:
        return self.chunks()

    def chunks(self, timeout: Timeout = None) -> AsyncIterator[bytes]:
        """Iterate over the pieces of the body."""
        return _Items(self._reader.next_chunk, timeout)

    def lines(self, timeout: Timeout = None) -> AsyncIterator[str]:
        """Iterate over the lines of text, without their endings."""
        return _Items(self._reader.next_line, timeout)

    def events(self, timeout: Timeout = None) -> AsyncIterator[ServerSentEvent]:
        """Iterate over the server-sent events."""
        return _Items(self._reader.next_event, timeout)

    async def read(self, timeout: Timeout = None) -> bytes:
        """Return all the rest of the body."""
        return await self._reader.rest(timeout)


class StreamResponse(_StreamHead):
    """A response whose body is still coming. Each wait for an item has the request's timeout."""

    _run: SyncRunner

    def __iter__(self) -> Iterator[bytes]:
        return self.chunks()

    def chunks(self, timeout: Timeout = None) -> Iterator[bytes]:
        """Iterate over the pieces of the body."""
        return iter(lambda: self._wait(self._reader.next_chunk, timeout), None)

    def lines(self, timeout: Timeout = None) -> Iterator[str]:
        """Iterate over the lines of text, without their endings."""
        return iter(lambda: self._wait(self._reader.next_line, timeout), None)

    def events(self, timeout: Timeout = None) -> Iterator[ServerSentEvent]:
        """Iterate over the server-sent events."""
        return iter(lambda: self._wait(self._reader.next_event, timeout), None)

    def read(self, timeout: Timeout = None) -> bytes:
        """Return all the rest of the body."""
        return self._wait(self._reader.rest, timeout)

    def _wait(self, step: Callable[[Timeout], Awaitable[Item]], timeout: Timeout) -> Item:
        return self._run(lambda: step(timeout), self._reader.flow.seconds(timeout))


async def open_stream(
    flow: RequestFlow,
) -> tuple[AsyncStreamResponse, Callable[[], Awaitable[None]]]:
    """Get as far as the headers. Return the response, and how to leave it."""
    await flow.open(flow.transport.exchange)
    if flow.exchange.status >= 500:
        await flow.collect_app_error()
    stream = flow.head(AsyncStreamResponse)
    stream._reader = _Reader(flow, stream)
    return stream, flow.leave


def sync_stream(opened: AsyncStreamResponse, run: SyncRunner) -> StreamResponse:
    """Return a stream that has just been opened, for synchronous code."""
    stream = opened._reader.flow.head(StreamResponse)
    stream._reader, stream._run = _Reader(opened._reader.flow, stream), run
    return stream


class _Items(Generic[Item]):
    """An async iterator. A generator would need closing, and would end at its first timeout."""

    def __init__(self, step: Callable[[Timeout], Awaitable[Item | None]], timeout: Timeout) -> None:
        self._step = step
        self._timeout = timeout

    def __aiter__(self) -> Self:
        return self

    def __iter__(self) -> NoReturn:
        raise TypeError("A stream that was opened with `async with` is read with `async for`.")

    async def __anext__(self) -> Item:
        item = await self._step(self._timeout)
        if item is None:
            raise StopAsyncIteration
        return item


class _Reader:
    """The one position in a stream that all ways of reading share. Each gives None at the end."""

    def __init__(self, flow: RequestFlow, head: ResponseHead) -> None:
        self.flow = flow
        self._head = head
        self._buffer = LineBuffer()
        self._events = EventParser()
        self._ended = False

    async def next_chunk(self, timeout: Timeout) -> bytes | None:
        with self.flow.deadline("The wait for more of the response to ", timeout):
            while not self._buffer and await self._fill():
                pass
        return self._buffer.take_all() or None

    async def next_line(self, timeout: Timeout) -> str | None:
        encoding = self._head.encoding
        if b"\r\n".decode(encoding, "replace") != "\r\n":
            raise ValueError(f"lines() cannot split {encoding}. Use chunks() or read().")
        with self.flow.deadline("The wait for the next line from ", timeout):
            line = await self._line()
        if line is None:
            line = self._buffer.take_all() or None
        return None if line is None else line.decode(encoding, "replace")

    async def next_event(self, timeout: Timeout) -> ServerSentEvent | None:
        head = self._head
        if head.mimetype != "text/event-stream":
            raise ValueError(
                f"{head._summary()}. Its type is {head.content_type}, and events() needs "
                "text/event-stream. Use read() to see the body."
            ) from head.app_error
        with self.flow.deadline("The wait for the next event from ", timeout):
            while (line := await self._line()) is not None:
                if (event := self._events.feed(line)) is not None:
                    return event
                self._check_size(self._events.size, "An event")
        return None

    async def rest(self, timeout: Timeout) -> bytes:
        with self.flow.deadline("The wait for the end of the response to ", timeout):
            while await self._fill():
                self._check_size(len(self._buffer), "The rest of the response")
        return self._buffer.take_all()

    async def _line(self) -> bytes | None:
        while (line := self._buffer.next_line()) is None:
            self._check_size(len(self._buffer), "A line")
            if not await self._fill():
                break
        return line

    async def _fill(self) -> bool:
        if self._ended:
            return False
        if not self.flow.is_open:
            raise RuntimeError("This stream is closed. Read it inside its `with` block.")
        try:
            chunk = await self.flow.read()
            if not chunk:
                self._ended = True
                await self.flow.collect_app_error()
        finally:
            self._head.app_error = self.flow.app_error
        self._buffer.feed(chunk)
        return not self._ended

    def _check_size(self, size: int, what: str) -> None:
        if size > (limit := self.flow.session.max_body_size):
            raise too_large(what, limit, "Use chunks() to read it piece by piece.")
