"""Responses that are read as they come."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from typing import Generic, NoReturn, Self, TypeVar

from asynctest_kit.client.request_flow import Call
from asynctest_kit.client.sync_bridge import Run, Timeout
from asynctest_kit.http.did_you_mean import redirecting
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


@redirecting(_INSTEAD)
class _StreamHead(ResponseHead):
    _reader: "_Reader"

    @classmethod
    def _of(cls, call: Call) -> Self:
        stream = call.head(cls)
        stream._reader = _Reader(call, stream)
        return stream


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

    _run: Run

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
        return self._run(lambda: step(timeout), self._reader.call.seconds(timeout))


class StreamOpener:
    """How `Opening` opens and closes a stream."""

    def __init__(self, call: Call) -> None:
        self.call = call

    async def open(self) -> None:
        """Get as far as the headers."""
        await self.call.open(self.call.transport.exchange)
        if self.call.exchange.status >= 500:
            await self.call.collect_app_error()

    async def close(self) -> None:
        """Disconnect."""
        await self.call.leave()

    def for_async(self) -> AsyncStreamResponse:
        """Return what `async with` gives."""
        return AsyncStreamResponse._of(self.call)

    def for_sync(self, run: Run) -> StreamResponse:
        """Return what `with` gives."""
        stream = StreamResponse._of(self.call)
        stream._run = run
        return stream


class _Items(Generic[Item]):
    """Not an async generator, which would need closing and would die with its first timeout."""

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
    """All the ways of reading share one position. Each returns None at the end."""

    def __init__(self, call: Call, head: ResponseHead) -> None:
        self.call = call
        self._head = head
        self._buffer = LineBuffer()
        self._events = EventParser()
        self._ended = False

    async def next_chunk(self, timeout: Timeout) -> bytes | None:
        with self.call.deadline("The wait for more of the response to ", timeout):
            while not self._buffer and await self._fill():
                pass
        return self._buffer.take_all() or None

    async def next_line(self, timeout: Timeout) -> str | None:
        encoding = self._head.encoding
        if b"\r\n".decode(encoding, "replace") != "\r\n":
            raise ValueError(f"lines() cannot split {encoding}. Use chunks() or read().")
        with self.call.deadline("The wait for the next line from ", timeout):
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
        with self.call.deadline("The wait for the next event from ", timeout):
            while (line := await self._line()) is not None:
                if (event := self._events.feed(line)) is not None:
                    return event
                self._check_size(self._events.size, "An event")
        return None

    async def rest(self, timeout: Timeout) -> bytes:
        with self.call.deadline("The wait for the end of the response to ", timeout):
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
        if not self.call.is_open:
            raise RuntimeError("This stream is closed. Read it inside its `with` block.")
        try:
            chunk = await self.call.read()
            if not chunk:
                self._ended = True
                await self.call.collect_app_error()
        finally:
            self._head.app_error = self.call.app_error
        self._buffer.feed(chunk)
        return not self._ended

    def _check_size(self, size: int, what: str) -> None:
        if size > (limit := self.call.session.max_body_size):
            raise too_large(what, limit, "Use chunks() to read it piece by piece.")
