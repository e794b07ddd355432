"""What a worker tells the pool, as subunit v2 packets.

Each event is a JSON attachment whose file name is the event's kind. The start and end of a test
also carry its id and status, so the stream is an ordinary subunit stream.
"""

import json
import threading
from collections.abc import Callable
from typing import IO, Any

from subunit.v2 import ByteStreamToStreamResult
from testtools import StreamResult

from asynctest_kit.runner.subunit_report import PacketWriter

_JSON = "application/json"


class Sender:
    """The worker's end. Any thread may send."""

    def __init__(self, descriptor: int) -> None:
        self._writer = PacketWriter(descriptor)
        self._lock = threading.Lock()
        self._encode = json.JSONEncoder().encode

    def send(
        self, kind: str, data: object = None, test_id: str | None = None, status: str | None = None
    ) -> None:
        """Send one event."""
        with self._lock:
            self._writer.attach(test_id, kind, self._encode(data), _JSON, status)


class _Events(StreamResult):
    def __init__(self, deliver: Callable[[str, Any], None]) -> None:
        super().__init__()
        self._deliver = deliver
        self._chunks: dict[str, list[bytes]] = {}

    def status(self, *args: Any, **packet: Any) -> None:
        # Anything else is noise from the interpreter's start, or a packet cut short by a kill.
        if packet.get("mime_type") == _JSON:
            kind = packet["file_name"]
            self._chunks.setdefault(kind, []).append(bytes(packet["file_bytes"]))
            if packet["eof"]:
                self._deliver(kind, json.loads(b"".join(self._chunks.pop(kind))))


def receive(source: IO[bytes], deliver: Callable[[str, Any], None]) -> None:
    """Deliver the kind and data of each event, until the stream ends."""
    ByteStreamToStreamResult(source, non_subunit_name="noise").run(_Events(deliver))
