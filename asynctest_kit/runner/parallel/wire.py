"""What a worker tells the pool, as subunit v2 packets.

Each event is a JSON attachment whose file name is the event's kind. The start and end of a test
also carry its id and status, so the stream is an ordinary subunit stream.
"""

import json
import threading

from asynctest_kit.runner.packets import PacketWriter

JSON = "application/json"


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
            self._writer.attach(test_id, kind, self._encode(data), JSON, status)
