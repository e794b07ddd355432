"""The memory transport holds an ASGI app to what a server would, and says which rule broke."""

import asyncio
import contextvars

import anyio
import pytest

from asynctest_kit.client.clients import TestClient
from asynctest_kit.http.errors import BrokenResponse, ProtocolViolation
from tests.http.support import WRAPPERS, body, http_only, on_every_backend, sending, start

by_rule = {"ids": lambda value: value if isinstance(value, str) else ""}


@pytest.mark.parametrize(
    ("events", "rule"),
    [
        ([], "returned without starting its response"),
        ([body()], "next event must be 'http.response.start', not 'http.response.body'"),
        (["text"], "an event is a dict with a 'type'"),
    ],
    **by_rule,
)
def test_before_the_head_it_is_a_500(events, rule):
    response = TestClient(sending(*events)).get("/")
    assert (response.code, type(response.app_error)) == (500, ProtocolViolation)
    assert rule in str(response.app_error)


@pytest.mark.parametrize(
    ("events", "rule"),
    [
        ([start()], "without completing its response"),
        ([start(), body(b"a", more=True)], "without completing its response"),
        ([start(), start()], "must be 'http.response.body'"),
        ([start(), body("text")], "'body' of 'http.response.body' must be bytes"),
        ([start(), body(None)], "must be bytes"),
        ([start("200")], "an int from 200 to 599"),
        ([start(100)], "an int from 200 to 599"),
        ([start(600)], "an int from 200 to 599"),
        ([{"type": "http.response.start"}], "not None"),
        ([{**start(), "headers": {b"a": b"b"}}], "a list of pairs"),
        ([start(200, [("a", "b")])], "a pair of bytes"),
        ([start(200, [(b"a", 1)])], "a pair of bytes"),
        ([start(200, [(b"a",)])], "a pair of bytes"),
        ([start(200, [(b"a b", b"c")])], "a header name is a token"),
        ([start(200, [(b"a", b"b\r\nc: d")])], "no control characters"),
        ([start(200, [(b"a", b"\0")])], "no control characters"),
        ([start(200, [(b"a", b" b")])], "no white space around it"),
        ([start(200, [(b"content-length", b"-1")])], "one number of bytes"),
        ([start(200, [(b"content-length", b"1"), (b"content-length", b"2")])], "one number"),
        ([start(200, [(b"transfer-encoding", b"gzip")])], "apply only 'chunked'"),
        ([start(200, [(b"content-length", b"1")]), body(b"ab")], "is 1, but the app sent 2"),
        ([start(200, [(b"content-length", b"3")]), body(b"ab")], "is 3, but the app sent 2"),
        ([start(200, [(b"content-length", b"1")]), body(b"a", True), body(b"b")], "sent 2"),
        ([start(204), body(b"null")], "a 204 response has no body"),
        ([start(304), body(b"a")], "a 304 response has no body"),
    ],
    **by_rule,
)
def test_from_the_head_on_the_response_breaks(events, rule):
    with pytest.raises(BrokenResponse, match=rule) as caught:
        TestClient(sending(*events)).get("/")
    assert isinstance(caught.value.__cause__, ProtocolViolation)


def test_an_app_cannot_hide_a_broken_rule():
    @http_only
    async def app(scope, receive, send):
        for event in (start(204), body(b"a"), body()):
            try:
                await send(event)
            except RuntimeError:
                pass

    with pytest.raises(BrokenResponse, match="204 response has no body"):
        TestClient(app).get("/")


def test_what_goes_wrong_after_the_response_is_a_lost_error():
    @http_only
    async def returning(scope, receive, send):
        await sending(start(), body())(scope, receive, send)
        return "value"

    with pytest.raises(ProtocolViolation, match="after its response was complete"):
        TestClient(sending(start(), body(), body())).get("/")
    with pytest.raises(ProtocolViolation, match="returns None, not 'value'"):
        TestClient(returning).get("/")


def test_what_the_specification_allows():
    head = {**start(304), "headers": iter([[b"content-length", b"7"], (b"a", b"\xff\tb")])}
    response = TestClient(sending(head, {"type": "http.response.body", "novel": 1})).get("/")
    assert response.headers == {"Content-Length": "7", "A": "ÿ\tb"}
    assert TestClient(sending(start(), body(memoryview(b"a")))).get("/").body == b"a"


def test_validation_can_be_turned_off():
    app = sending(start(799, [(b"content-length", b"9"), (b"a", b"\0")]), body(b"a"))
    response = TestClient(app, validate=False).get("/")
    assert (response.code, response.body, response.headers["a"]) == (799, b"a", "\0")


def received(**options):
    events = []

    @http_only
    async def app(scope, receive, send):
        while not events or events[-1].get("more_body"):
            events.append(await receive())
        await sending(start(), body())(scope, receive, send)
        events.append(await receive())

    TestClient(app).post("/", **options)
    return [event.get("body", "gone") for event in events]


def test_the_events_of_a_request():
    assert received() == [b"", "gone"]
    assert received(body=b"abcde", chunk_size=2) == [b"ab", b"cd", b"e", "gone"]
    assert received(body=iter([b"abc", b"d"]), chunk_size=2) == [b"ab", b"c", b"d", b"", "gone"]
    assert received(body=b"abcde", disconnect_after=3) == [b"abc", "gone", "gone"]
    assert received(disconnect_after=0) == ["gone", "gone"]


def test_an_app_may_give_up_on_a_client_that_left():
    @http_only
    async def app(scope, receive, send):
        await receive()

    with pytest.raises(BrokenResponse, match="without a response") as caught:
        TestClient(app).get("/", disconnect_after=0)
    assert caught.value.__cause__ is None


@on_every_backend
def test_no_disconnect_comes_while_the_client_waits(open_client, asgi_way):
    @http_only
    async def app(scope, receive, send):
        await receive()
        with anyio.move_on_after(0.02) as waited:
            await receive()
        await sending(start(), body(b"%r" % waited.cancelled_caught))(scope, receive, send)

    assert open_client(app, asgi_way).get("/").text == "True"


@on_every_backend
def test_the_response_does_not_wait_for_background_work(open_client, asgi_way):
    gates = []

    @http_only
    async def app(scope, receive, send):
        await sending(start(), body())(scope, receive, send)
        if gates:
            gates[0].set()
        else:
            gates.append(anyio.Event())
            await gates[0].wait()
            raise KeyError("in the background")

    client = open_client(app, asgi_way)
    assert [client.get("/").app_error, client.get("/").app_error] == [None, None]
    with pytest.raises(KeyError, match="in the background"):
        client.close()


@on_every_backend
def test_a_request_keeps_its_context_variables_to_itself(open_client, asgi_way):
    variable = contextvars.ContextVar("variable", default=b"unset")

    @http_only
    async def app(scope, receive, send):
        before = variable.get()
        variable.set(b"set")
        await sending(start(), body(before))(scope, receive, send)

    client = open_client(app, asgi_way)
    assert [client.get("/").text, client.get("/").text] == ["unset"] * 2


def test_a_stray_cancellation_is_the_apps_error():
    @http_only
    async def app(scope, receive, send):
        raise asyncio.CancelledError

    assert "let a CancelledError escape" in str(TestClient(app).get("/").app_error)


@on_every_backend
def test_pytests_own_exceptions_reach_the_test(open_client, memory_way):
    app = WRAPPERS[memory_way[0]](lambda request: pytest.fail("from the app"))
    with pytest.raises(pytest.fail.Exception, match="from the app"):
        open_client(app, memory_way).get("/")


def test_what_an_app_does_to_its_scope_reaches_no_other_request():
    @http_only
    async def meddling(scope, receive, send):
        counts.append(len(scope["headers"]))
        scope["headers"].append((b"x-user", b"admin"))
        await sending(start(), body())(scope, receive, send)

    counts, client = [], TestClient(meddling)
    for _ in range(2):
        client.post("/", json=1, headers={"X-A": "1"})
    assert counts[0] == counts[1]
