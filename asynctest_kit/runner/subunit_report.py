"""Results as a subunit v2 stream."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from time import time_ns

from asynctest_kit.runner.packets import PacketWriter, subunit_status
from asynctest_kit.runner.records import Listener, Record, Subject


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
            self._writer.status(test_id, "exists")

    def started(self, subject: Subject, seconds_ago: float = 0.0) -> None:
        self._in_progress = subject
        self._writer.status(subject.id, "inprogress", time_ns() - int(seconds_ago * 1e9))

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        subject = record.subject
        if self._in_progress != subject:
            self.started(subject, record.seconds)
        self._in_progress = None
        for index, entry in enumerate(record.entries):
            name = "reason" if entry.kind == "skip" else "traceback"
            text = f"{entry.subtest}\n{entry.text}" if entry.subtest else entry.text
            self._writer.attach(subject.id, f"{name}-{index}" if index else name, text)
        self._writer.status(subject.id, subunit_status(record), time_ns(), subject.is_test)
