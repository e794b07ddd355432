"""The pool's end of the `wire`. Only the pool imports subunit and testtools."""

import json
from collections.abc import Callable
from typing import IO, Any

from subunit.v2 import ByteStreamToStreamResult
from testtools import StreamResult

from asynctest_kit.runner.parallel.wire import JSON


class _Events(StreamResult):
    def __init__(self, deliver: Callable[[str, Any], None]) -> None:
        super().__init__()
        self._deliver = deliver
        self._chunks: dict[str, list[bytes]] = {}

    def status(self, *args: Any, **packet: Any) -> None:
        # Anything else is noise from the interpreter's start, or a packet cut short by a kill.
        if packet.get("mime_type") == JSON:
            kind = packet["file_name"]
            self._chunks.setdefault(kind, []).append(bytes(packet["file_bytes"]))
            if packet["eof"]:
                self._deliver(kind, json.loads(b"".join(self._chunks.pop(kind))))


def receive(source: IO[bytes], deliver: Callable[[str, Any], None]) -> None:
    """Deliver the kind and data of each event, until the stream ends."""
    ByteStreamToStreamResult(source, non_subunit_name="noise").run(_Events(deliver))
