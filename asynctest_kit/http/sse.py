"""Parsers for lines, and for server-sent events as the HTML standard defines them."""

import json
import re
from typing import Any, NamedTuple

_LINE_END = re.compile(rb"\r\n|\r|\n")


class LineBuffer:
    """A buffer that takes bytes in any pieces, and gives lines that end at CRLF, LF or CR."""

    def __init__(self) -> None:
        self._held = bytearray()
        self._searched = 0
        self._after_cr = False

    def __len__(self) -> int:
        return len(self._held)

    def feed(self, data: bytes) -> None:
        """Add the next piece."""
        if data:
            self._held += data.removeprefix(b"\n") if self._after_cr else data
            self._after_cr = False

    def next_line(self) -> bytes | None:
        """Return the next whole line without its ending, or None if there is none yet."""
        end = _LINE_END.search(self._held, self._searched)
        if end is None:
            self._searched = len(self._held)
            return None
        # Waiting to see whether LF follows would hold the line back until the next one.
        self._after_cr = end[0] == b"\r" and end.end() == len(self._held)
        line = bytes(self._held[: end.start()])
        del self._held[: end.end()]
        self._searched = 0
        return line

    def take_all(self) -> bytes:
        """Return all that is held, and forget it."""
        held, self._held, self._searched = bytes(self._held), bytearray(), 0
        return held


class ServerSentEvent(NamedTuple):
    """One event of a stream. `id` and `retry` are the latest that the stream has set."""

    data: str
    event: str = "message"
    id: str = ""
    retry: int | None = None

    @property
    def json(self) -> Any:
        """The data parsed as JSON."""
        return parse_json(self.data, "The event's data")


def parse_json(text: str | bytes, what: str) -> Any:
    """Return the value in `text`, or raise a ValueError that shows it."""
    try:
        return json.loads(text)
    except ValueError as error:
        raise ValueError(f"{what} is not JSON ({error}): {text[:500]!r}") from None


class EventParser:
    """A parser that turns lines into events. It drops an event that is never finished."""

    def __init__(self) -> None:
        #: The bytes of data in the unfinished event.
        self.size = 0
        self._data: list[str] = []
        self._event = self._id = ""
        self._retry: int | None = None
        self._encoding = "utf-8-sig"  # only the first line may have a byte order mark

    def feed(self, line: bytes) -> ServerSentEvent | None:
        """Return the event that this line completes, if it does."""
        text, self._encoding = line.decode(self._encoding, "replace"), "utf-8"
        if not text:
            data, name = self._data, self._event or "message"
            self._data, self._event, self.size = [], "", 0
            return ServerSentEvent("\n".join(data), name, self._id, self._retry) if data else None
        field, _, value = text.partition(":")
        value = value.removeprefix(" ")
        if field == "data":
            self._data.append(value)
            self.size += len(line)
        elif field == "event":
            self._event = value
        elif field == "id" and "\0" not in value:
            self._id = value
        elif field == "retry" and re.fullmatch("[0-9]{1,100}", value):
            self._retry = int(value)
        return None
