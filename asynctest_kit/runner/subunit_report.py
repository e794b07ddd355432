"""Results as a subunit v2 stream."""

import io
import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from typing import Any

from subunit.v2 import StreamResultToBytes

from asynctest_kit.runner.records import Listener, Record, Subject
from asynctest_kit.runner.streams import Outlet

_CHUNK = 1 << 20  # a packet holds at most 4 MiB
_TEXT = "text/plain; charset=utf8"


class PacketWriter:
    """Writes subunit packets to a descriptor, whatever their text holds and however long it is."""

    def __init__(self, descriptor: int) -> None:
        self._stream = StreamResultToBytes(io.BufferedWriter(Outlet(descriptor)))

    def status(self, test_id: str | None, **fields: Any) -> None:
        """Write one packet. The fields are those of testtools' `StreamResult.status`."""
        if test_id is not None:
            test_id = test_id.replace("\0", "\\x00").encode(errors="backslashreplace").decode()
        self._stream.status(test_id=test_id, **fields)

    def attach(
        self,
        test_id: str | None,
        name: str,
        text: str,
        mime_type: str = _TEXT,
        status: str | None = None,
    ) -> None:
        """Write a named text, in as many packets as it needs. The last carries `status`."""
        data = text.encode(errors="backslashreplace")
        for start in range(0, len(data) or 1, _CHUNK):
            is_last = start + _CHUNK >= len(data)
            self.status(
                test_id,
                test_status=status if is_last else None,
                file_name=name,
                file_bytes=data[start : start + _CHUNK],
                mime_type=mime_type,
                eof=is_last,
            )


def subunit_status(record: Record) -> str:
    """Return subunit's word for an outcome. It has one word for failures and errors."""
    return "fail" if record.status in ("error", "interrupted") else record.status


class SubunitReport(Listener):
    """Takes over standard output for the stream. What tests print goes to standard error."""

    def __init__(self, stack: ExitStack) -> None:
        descriptor = os.dup(1)
        stack.callback(os.close, descriptor)
        stack.callback(os.dup2, descriptor, 1)
        os.dup2(2, 1)
        self._writer = PacketWriter(descriptor)
        self._in_progress: Subject | None = None

    def enumerate(self, ids: Iterable[str]) -> None:
        """Say that these tests exist."""
        for test_id in ids:
            self._writer.status(test_id, test_status="exists")

    def started(self, subject: Subject, seconds_ago: float = 0.0) -> None:
        self._in_progress = subject
        began = datetime.now(UTC) - timedelta(seconds=seconds_ago)
        self._writer.status(subject.id, test_status="inprogress", timestamp=began)

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        subject = record.subject
        if self._in_progress != subject:
            self.started(subject, record.seconds)
        self._in_progress = None
        for index, entry in enumerate(record.entries):
            name = "reason" if entry.kind == "skip" else "traceback"
            text = f"{entry.subtest}\n{entry.text}" if entry.subtest else entry.text
            self._writer.attach(subject.id, f"{name}-{index}" if index else name, text)
        self._writer.status(
            subject.id,
            test_status=subunit_status(record),
            runnable=subject.is_test,
            timestamp=datetime.now(UTC),
        )
