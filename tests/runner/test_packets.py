"""The runner's subunit packets are those that subunit's own writer makes."""

import io
from datetime import UTC, datetime

import pytest
from subunit.v2 import ByteStreamToStreamResult, StreamResultToBytes
from testtools import StreamToDict

from asynctest_kit.runner.packets import PacketWriter


@pytest.fixture
def written(tmp_path):
    def write(method, *args):
        with open(tmp_path / "stream", "w+b") as file:
            method(PacketWriter(file.fileno()), *args)
        return (tmp_path / "stream").read_bytes()

    return write


def theirs(**fields):
    stream = io.BytesIO()
    StreamResultToBytes(stream).status(**fields)
    return stream.getvalue()


@pytest.mark.parametrize(
    "status", ["exists", "inprogress", "success", "uxsuccess", "skip", "fail", "xfail"]
)
def test_statuses(written, status):
    assert written(PacketWriter.status, "é", status) == theirs(test_id="é", test_status=status)
    for microsecond in (0, 1, 17, 5_000, 999_999):
        when = datetime.fromtimestamp(2**31, UTC).replace(microsecond=microsecond)
        ours = written(PacketWriter.status, "a", status, 2**31 * 10**9 + microsecond * 1000, False)
        assert ours == theirs(test_id="a", test_status=status, timestamp=when, runnable=False)


@pytest.mark.parametrize("test_id", [None, "a"])
def test_attachments_at_each_width_of_a_length(written, test_id):
    fields = {"test_id": test_id, "file_name": "n", "mime_type": "m", "eof": True}
    for size in [*range(70), *range(16_360, 16_390), 1 << 20]:
        ours = written(PacketWriter.attach, test_id, "n", "x" * size, "m")
        assert ours == theirs(file_bytes=b"x" * size, **fields), size


def test_text_that_no_single_packet_could_hold(written):
    text, tests = "é" * 3_000_000, []
    data = written(PacketWriter.attach, f"\0\udc800{text}", "log", text, "text/plain", "fail")
    result = StreamToDict(tests.append)
    result.startTestRun()
    ByteStreamToStreamResult(io.BytesIO(data)).run(result)
    (test,) = tests
    assert (test["id"][:12], test["status"]) == (r"\x00\udc800é", "fail")
    assert b"".join(test["details"]["log"].iter_bytes()) == text.encode()
