"""Write subunit v2 packets.

subunit's own writer would import testtools, and with it asyncio, unittest.mock and whatever is
called `fixtures`, ahead of the tests. That takes longer than the rest of a worker's start, and
the tests would find other modules than in a plain run.
"""

import io
from binascii import crc32

from asynctest_kit.runner.records import Record
from asynctest_kit.runner.streams import Outlet

_SIGNATURE = b"\xb3"
_VERSION, _TEST_ID, _TIMESTAMP, _RUNNABLE = 0x2000, 0x0800, 0x0200, 0x0100
_FILE, _MIME_TYPE, _EOF = 0x0040, 0x0020, 0x0010
_STATUSES = (None, "exists", "inprogress", "success", "uxsuccess", "skip", "fail", "xfail")
_CHUNK = 1 << 20  # a packet holds at most 4 MiB
_TEXT = "text/plain; charset=utf8"


class PacketWriter:
    """Writes packets to a descriptor, whatever their text holds and however long it is."""

    def __init__(self, descriptor: int) -> None:
        self._stream = io.BufferedWriter(Outlet(descriptor))

    def status(
        self, test_id: str, status: str, time_ns: int | None = None, runnable: bool = True
    ) -> None:
        """Write a test's status, which it had `time_ns` after the epoch."""
        flags, fields = _TEST_ID | _RUNNABLE * runnable, _string(test_id)
        if time_ns is not None:
            seconds, nanoseconds = divmod(time_ns, 10**9)
            flags, fields = flags | _TIMESTAMP, seconds.to_bytes(4) + _number(nanoseconds) + fields
        self._write(flags, status, fields)

    def attach(
        self,
        test_id: str | None,
        name: str,
        text: str,
        mime_type: str = _TEXT,
        status: str | None = None,
    ) -> None:
        """Write a named text, in as many packets as it needs. The last carries `status`."""
        flags, head = _RUNNABLE | _MIME_TYPE | _FILE, _string(mime_type) + _string(name)
        if test_id is not None:
            flags, head = flags | _TEST_ID, _string(test_id) + head
        data = text.encode(errors="backslashreplace")
        for start in range(0, len(data) or 1, _CHUNK):
            chunk, is_last = data[start : start + _CHUNK], start + _CHUNK >= len(data)
            fields = head + _number(len(chunk)) + chunk
            self._write(flags | _EOF * is_last, status if is_last else None, fields)

    def _write(self, flags: int, status: str | None, fields: bytes) -> None:
        start = _SIGNATURE + (_VERSION | flags | _STATUSES.index(status)).to_bytes(2)
        # The length counts the checksum's four bytes, and its own.
        rest = len(start) + len(fields) + 4
        width = next(n for n in range(1, 5) if len(_number(rest + n)) == n)
        packet = start + _number(rest + width) + fields
        self._stream.write(packet + crc32(packet).to_bytes(4))
        self._stream.flush()


def subunit_status(record: Record) -> str:
    """Return subunit's word for an outcome. It has one word for failures and errors."""
    return "fail" if record.status in ("error", "interrupted") else record.status


def _number(value: int) -> bytes:
    """The first two bits say how many bytes follow the first."""
    extra = (value.bit_length() + 1) // 8
    return (extra << (8 * extra + 6) | value).to_bytes(extra + 1)


def _string(text: str) -> bytes:
    data = text.replace("\0", "\\x00").encode(errors="backslashreplace")[:_CHUNK]
    data = data.decode(errors="ignore").encode()  # the cut may have split a character
    return _number(len(data)) + data
