"""The subunit packets, which must be those of subunit's own writer, and the processes' messages."""

import io
from datetime import UTC, datetime

import pytest
from subunit.v2 import ByteStreamToStreamResult, StreamResultToBytes
from testtools import StreamToDict

from asynctest_kit.runner.processes import messages
from asynctest_kit.runner.reports.subunit_stream import status_packet, text_packets


def theirs(**fields):
    stream = io.BytesIO()
    StreamResultToBytes(stream).status(**fields)
    return stream.getvalue()


@pytest.mark.parametrize(
    "status", ["exists", "inprogress", "success", "uxsuccess", "skip", "fail", "xfail"]
)
def test_statuses(status):
    assert status_packet("é", status) == theirs(test_id="é", test_status=status)
    for microsecond in (0, 1, 17, 5_000, 999_999):
        when = datetime.fromtimestamp(2**31, UTC).replace(microsecond=microsecond)
        ours = status_packet("a", status, 2**31 * 10**9 + microsecond * 1000, False)
        assert ours == theirs(test_id="a", test_status=status, timestamp=when, runnable=False)


def test_attachments_at_each_width_of_a_length():
    fields = {"test_id": "a", "file_name": "n", "mime_type": "text/plain; charset=utf8"}
    for size in [*range(70), *range(16_330, 16_390), 1 << 20]:
        expected = theirs(file_bytes=b"x" * size, eof=True, **fields)
        assert text_packets("a", "n", "x" * size) == expected, size


def test_text_that_no_single_packet_could_hold():
    text, tests = "é" * 3_000_000, []
    test_id = f"\0\udc800{text}"
    data = text_packets(test_id, "log", text) + status_packet(test_id, "fail")
    result = StreamToDict(tests.append)
    result.startTestRun()
    ByteStreamToStreamResult(io.BytesIO(data)).run(result)
    (test,) = tests
    assert (test["id"][:12], test["status"]) == (r"\x00\udc800é", "fail")
    assert b"".join(test["details"]["log"].iter_bytes()) == text.encode()


def test_messages_between_processes_outlast_noise_and_a_kill():
    text = "\x1e\n\0\ud800é"
    sent = messages.encode("said", text)
    stream = b'["not", "ours"]\n\xff no newline' + sent + sent[:-3]
    assert list(messages.decode(io.BytesIO(stream))) == [("said", text)]
