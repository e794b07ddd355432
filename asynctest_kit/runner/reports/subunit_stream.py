"""The --subunit report: results as a stream of subunit v2 packets.

The subunit library does not write them. It imports testtools, and so `fixtures` and `email`, before
the tests, which would then miss their own modules of those names. It also doubles start-up time.
"""

import io
import os
from binascii import crc32
from collections.abc import Sequence
from contextlib import ExitStack
from time import time_ns

from asynctest_kit.runner.core.records import Listener, Record, Subject
from asynctest_kit.runner.core.streams import TolerantFile

_VERSION, _TEST_ID, _TIMESTAMP, _RUNNABLE = 0x2000, 0x0800, 0x0200, 0x0100
_FILE, _MIME_TYPE, _EOF = 0x0040, 0x0020, 0x0010
_STATUSES = (None, "exists", "inprogress", "success", "uxsuccess", "skip", "fail", "xfail")
_CHUNK = 1 << 20  # a packet holds at most 4 MiB


class SubunitReport(Listener):
    """A report that takes over standard output. What tests print goes to standard error."""

    def __init__(self, stack: ExitStack) -> None:
        descriptor = os.dup(1)
        stack.callback(os.close, descriptor)
        stack.callback(os.dup2, descriptor, 1)
        os.dup2(2, 1)
        self._stream = io.BufferedWriter(TolerantFile(descriptor))
        self._in_progress: Subject | None = None

    def list_ids(self, ids: list[str]) -> None:
        """Say that these tests exist."""
        self._write(b"".join(status_packet(test_id, "exists") for test_id in ids))

    def _write(self, packets: bytes) -> None:
        self._stream.write(packets)
        self._stream.flush()

    def started(self, subject: Subject, seconds_ago: float = 0.0) -> None:
        self._in_progress = subject
        self._write(status_packet(subject.id, "inprogress", time_ns() - int(seconds_ago * 1e9)))

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        subject = record.subject
        if self._in_progress != subject:
            self.started(subject, record.seconds)
        self._in_progress = None
        for index, entry in enumerate(record.entries):
            name = "reason" if entry.kind == "skip" else "traceback"
            text = f"{entry.subtest}\n{entry.text}" if entry.subtest else entry.text
            self._write(text_packets(subject.id, f"{name}-{index}" if index else name, text))
        status = "fail" if record.status in ("error", "interrupted") else record.status
        self._write(status_packet(subject.id, status, time_ns(), subject.is_test))


def status_packet(test_id: str, status: str, at: int | None = None, runnable: bool = True) -> bytes:
    """Return the packet for a status, which the test had `at` nanoseconds after the epoch."""
    flags, fields = _STATUSES.index(status) | _RUNNABLE * runnable, _string(test_id)
    if at is not None:
        seconds, nanoseconds = divmod(at, 10**9)
        flags, fields = flags | _TIMESTAMP, seconds.to_bytes(4) + _number(nanoseconds) + fields
    return _packet(flags, fields)


def text_packets(test_id: str, name: str, text: str) -> bytes:
    """Return as many packets as it takes to attach a named text to a test."""
    head = _string(test_id) + _string("text/plain; charset=utf8") + _string(name)
    data, packets = text.encode(errors="backslashreplace"), []
    for start in range(0, len(data) or 1, _CHUNK):
        chunk, is_last = data[start : start + _CHUNK], start + _CHUNK >= len(data)
        flags = _RUNNABLE | _MIME_TYPE | _FILE | _EOF * is_last
        packets.append(_packet(flags, head + _number(len(chunk)) + chunk))
    return b"".join(packets)


def _packet(flags: int, fields: bytes) -> bytes:
    start = b"\xb3" + (_VERSION | _TEST_ID | flags).to_bytes(2)
    # The length counts the checksum's four bytes, and its own.
    rest = len(start) + len(fields) + 4
    width = next(n for n in range(1, 5) if len(_number(rest + n)) == n)
    packet = start + _number(rest + width) + fields
    return packet + crc32(packet).to_bytes(4)


def _number(value: int) -> bytes:
    """The first two bits say how many bytes follow the first."""
    extra = (value.bit_length() + 1) // 8
    return (extra << (8 * extra + 6) | value).to_bytes(extra + 1)


def _string(text: str) -> bytes:
    data = text.replace("\0", "\\x00").encode(errors="backslashreplace")[:_CHUNK]
    data = data.decode(errors="ignore").encode()  # the cut may have split a character
    return _number(len(data)) + data
