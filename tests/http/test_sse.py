"""The line splitter and the event-stream parser, against the HTML standard."""

import itertools
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from asynctest_kit.http.sse import EventParser, LineBuffer, ServerSentEvent
from tests.http.support import seeded

one_line = st.text(st.characters(codec="utf-8", exclude_characters="\r\n\0"), max_size=8)
cuts = st.lists(st.integers(0, 300))


def lines_of(data, cuts=()):
    buffer, edges = LineBuffer(), [0, *sorted(cuts), None]
    for begin, end in itertools.pairwise(edges):
        buffer.feed(data[begin:end])
        yield from iter(buffer.next_line, None)


def events_of(data, cuts=()):
    return list(filter(None, map(EventParser().feed, lines_of(data, cuts))))


@seeded(max_examples=300)
@given(st.lists(st.sampled_from([b"\r", b"\n", b"a", b"\x85"])).map(b"".join), cuts)
def test_lines_do_not_depend_on_the_cuts(data, cuts):
    expected = re.split(b"\r\n|\r|\n", data)[:-1]
    assert list(lines_of(data, cuts)) == list(lines_of(data, range(len(data)))) == expected


@seeded(max_examples=200)
@given(
    st.lists(st.tuples(st.lists(one_line, min_size=1), one_line, one_line, st.integers(0, 10**9))),
    st.sampled_from(["\n", "\r", "\r\n"]),
    st.sampled_from(["", "\ufeff"]),
    cuts,
)
def test_events_survive_encoding_and_any_cuts(specs, ending, mark, cuts):
    lines, expected = [], []
    for data, name, identity, retry in specs:
        lines += [f"event: {name}", ": comment", f"id: {identity}", f"retry:{retry}", "novel: x"]
        lines += [*(f"data: {line}" for line in data), ""]
        expected.append(ServerSentEvent("\n".join(data), name or "message", identity, retry))
    stream = mark + "".join(line + ending for line in lines) + "data: unfinished" + ending
    assert events_of(stream.encode(), cuts) == expected


@seeded(max_examples=200)
@given(st.lists(st.binary(max_size=3) | st.sampled_from([b"data:", b"\n", b"\r", b"retry:"])), cuts)
def test_any_bytes_parse_the_same_however_they_are_cut(parts, cuts):
    assert events_of(b"".join(parts), cuts) == events_of(b"".join(parts))


@pytest.mark.parametrize(
    ("stream", "expected"),
    [
        (b"data\n\ndata\ndata\n\ndata:", [("",), ("\n",)]),
        (b"data:a\n\ndata:  b\n\n", [("a",), (" b",)]),
        (b"event: x\n\ndata: a\n\n", [("a", "message")]),
        (b"Data: a\n\n data: b\n\n", []),
        (b"id: 1\ndata:\n\ndata:\n\nid\ndata:\n\n", [("", "message", "1")] * 2 + [("",)]),
        (b"id: a\0\nretry: 1s\ndata: \xff\n\n", [("\ufffd",)]),
        (b"data: a\n\n\xef\xbb\xbfdata: b\n\n", [("a",)]),
    ],
)
def test_the_corners_of_the_standard(stream, expected):
    assert events_of(stream) == [ServerSentEvent(*fields) for fields in expected]


def test_json():
    assert ServerSentEvent('{"a": 1}').json == {"a": 1}
    with pytest.raises(ValueError, match=r"not JSON.*'oops'"):
        _ = ServerSentEvent("oops").json
