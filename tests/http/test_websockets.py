"""WebSockets, in memory and over a socket, on every backend."""

import anyio
import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import WebSocketRoute

from asynctest_kit.apps.framework import is_older
from asynctest_kit.client.clients import AsyncTestClient, TestClient
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.http.errors import BrokenResponse, ResponseTooLarge, WebSocketClosed
from asynctest_kit.http.response import WebSocketRefused
from asynctest_kit.servers.server import TestServer
from tests.http.support import BACKENDS, as_wsgi, http_only, on_every_backend, reply, run, sending

ACCEPT = {"type": "websocket.accept"}


def app_of(endpoint):
    return Starlette(routes=[WebSocketRoute("/", endpoint)])


@pytest.fixture
def connect(open_client, asgi_way):
    return lambda endpoint, **options: open_client(app_of(endpoint), asgi_way, **options)


async def echo(socket):
    await socket.accept()
    while (message := await socket.receive())["type"] == "websocket.receive":
        await socket.send({**message, "type": "websocket.send"})


@on_every_backend
def test_every_kind_of_message(connect):
    with connect(echo).websocket("/") as socket:
        for text in ("é", "", "x" * 3_000_000):
            socket.send_text(text)
            assert socket.receive_text() == text
        socket.send_bytes(bytearray(b"\0\xff"))
        socket.send_bytes(b"")
        socket.send_json({"a": [None]})
        socket.send_msgpack({1: b"x"})
        assert (socket.receive_bytes(), socket.receive()) == (b"\0\xff", b"")
        assert (socket.receive_json(), socket.receive_msgpack()) == ({"a": [None]}, {1: b"x"})
        assert (socket.closed, socket.close_code, socket.subprotocol) == (False, None, None)
    assert (socket.closed, socket.close_code, socket.close_reason) == (True, 1000, "")


def test_the_wrong_kind_of_message_is_shown(connect):
    with connect(echo).websocket("/") as socket:
        for send, content, receive, message in [
            (socket.send_text, "a", socket.receive_bytes, "got the text 'a'"),
            (socket.send_bytes, b"a", socket.receive_text, "got the binary b'a'"),
            (socket.send_text, "a", socket.receive_json, "not JSON.*'a'"),
            (socket.send_bytes, b"\xc1", socket.receive_msgpack, "not MessagePack"),
        ]:
            send(content)
            with pytest.raises((TypeError, ValueError), match=message):
                receive()
        with pytest.raises(TypeError, match="Use send_bytes"):
            socket.send_text(b"a")
        with pytest.raises(TypeError, match="Use send_text"):
            socket.send_bytes("a")
        with pytest.raises(ValueError, match="cannot close with 1006"):
            socket.close(1006)


def test_the_handshake(connect):
    async def endpoint(socket):
        await socket.accept("b", [(b"x-app", b"1"), (b"set-cookie", b"new=2")])
        offered = socket.scope["subprotocols"]
        url = socket.url
        await socket.send_json(
            [offered, url.scheme, url.query, socket.headers["x-a"], socket.cookies]
        )
        await socket.close()

    client = connect(endpoint, cookies={"old": "1"})
    options = {"subprotocols": ["a", "b"], "params": {"q": 1}, "headers": {"X-A": "é"}}
    with client.websocket(client.make_url("/").replace("http", "ws"), **options) as socket:
        assert socket.receive_json() == [["a", "b"], "ws", "q=1", "é", {"old": "1"}]
        assert (socket.subprotocol, socket.headers["X-App"]) == ("b", "1")
        assert socket.response.code == 101
    assert client.cookies["new"] == "2"


@on_every_backend
def test_the_app_closes_after_its_last_messages(connect):
    async def endpoint(socket):
        await socket.accept()
        await socket.send_text("last")
        await socket.close(4001, "é, enough")

    with connect(endpoint).websocket("/") as socket:
        assert socket.receive() == "last"
        with pytest.raises(WebSocketClosed, match="code 4001: é, enough") as caught:
            socket.receive()
        assert (caught.value.code, caught.value.reason) == (4001, "é, enough")
        assert (socket.close_code, socket.close_reason) == (4001, "é, enough")
        with pytest.raises(WebSocketClosed):
            socket.send_text("too late")


def test_iteration_ends_only_at_a_normal_close(connect):
    async def endpoint(socket):
        await socket.accept()
        for number in range(100):
            await socket.send_text(str(number))
        await socket.close(int(socket.url.query))

    client = connect(endpoint)
    with client.websocket("/?1000") as socket:
        assert list(socket) == [str(number) for number in range(100)]
    with client.websocket("/?1008") as socket, pytest.raises(WebSocketClosed, match="1008"):
        list(socket)


@on_every_backend
def test_the_app_has_seen_the_close_when_the_block_ends(connect, asgi_way):
    got = []

    async def endpoint(socket):
        await socket.accept()
        got.append((await socket.receive())["text"])
        got.append(await socket.receive())

    with connect(endpoint).websocket("/") as socket:
        socket.send_text("bye")
        socket.close(4000, "done")
    assert (got[0], got[1]["type"]) == ("bye", "websocket.disconnect")
    if asgi_way[1:] != ("socket", "trio"):  # hypercorn does not pass the client's code on
        assert got[1]["code"] == 4000
        assert is_older("uvicorn", "0.30.2") or got[1]["reason"] == "done"


@on_every_backend
def test_an_app_that_only_sends_is_stopped_by_the_close(connect):
    ended = []

    async def endpoint(socket):
        await socket.accept()
        try:
            while True:
                await socket.send_text("tick")
        finally:
            ended.append(True)

    client = connect(endpoint)
    with client.websocket("/") as socket:
        assert socket.receive() == "tick"
    client.close()
    assert ended


@on_every_backend
def test_a_close_before_accept_is_a_403(connect):
    async def endpoint(socket):
        await socket.close(4001)

    with pytest.raises(WebSocketRefused, match="403 Forbidden") as caught:
        with connect(endpoint).websocket("/"):
            pass
    assert (caught.value.code, caught.value.response.body) == (403, b"")


@on_every_backend
def test_a_refusal_with_a_body(connect):
    async def endpoint(socket):
        await socket.send_denial_response(PlainTextResponse("log in", 401))

    with pytest.raises(WebSocketRefused, match="401 Unauthorized: 'log in'"):
        with connect(endpoint).websocket("/"):
            pass


@on_every_backend
def test_a_crash_before_accept_is_a_500(connect):
    async def endpoint(socket):
        raise KeyError("boom")

    client = connect(endpoint)
    with pytest.raises(WebSocketRefused, match="500") as caught, client.websocket("/"):
        pass
    assert isinstance(caught.value.response.app_error, KeyError)
    with pytest.raises(KeyError), client.websocket("/", raise_app_errors=True):
        pass


async def crash_on_message(socket):
    await socket.accept()
    await socket.receive()
    raise KeyError("boom")


@on_every_backend
def test_a_crash_after_accept_is_the_cause_of_the_close(connect):
    with connect(crash_on_message).websocket("/") as socket:
        socket.send_text("go")
        with pytest.raises(WebSocketClosed, match="The app raised KeyError") as caught:
            socket.receive()
    assert caught.value.code in (1006, 1011)
    assert isinstance(socket.app_error, KeyError) and caught.value.__cause__ is socket.app_error


@on_every_backend
def test_a_crash_that_the_test_never_saw_is_not_lost(connect):
    client = connect(crash_on_message)
    with client.websocket("/") as socket:
        socket.send_text("go")
    with pytest.raises(KeyError, match="boom"):
        client.close()


@on_every_backend
def test_sending_finds_out_that_the_app_has_closed(connect):
    async def endpoint(socket):
        await socket.accept()
        await socket.close(4000)

    with connect(endpoint).websocket("/") as socket, pytest.raises(WebSocketClosed, match="4000"):
        for _ in range(1000):
            socket.send_text("anyone?")


@on_every_backend
def test_a_wait_shows_where_the_app_is_and_can_be_repeated(connect):
    with connect(echo).websocket("/") as socket:
        with pytest.raises(DeadlineExceeded, match=r"(?s)wait for a message.* in echo"):
            socket.receive(timeout=0.1)
        socket.send_text("still here")
        assert socket.receive() == "still here"


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("way", ["memory", "socket", "tls"])
def test_tasks_send_receive_and_close_at_once(backend, way):
    messages = [bytes([number]) * 500_000 for number in range(20)]
    got = []

    async def listen(socket, done):
        async for message in socket:
            got.append(message)
            if len(got) == len(messages):
                done.set()

    async def main():
        target = app_of(echo) if way == "memory" else TestServer(app_of(echo), tls=way == "tls")
        async with AsyncTestClient(target) as client, client.websocket("/") as socket:
            async with anyio.create_task_group() as group:
                group.start_soon(listen, socket, done := anyio.Event())
                for message in messages:
                    group.start_soon(socket.send_bytes, message)
                await done.wait()
                await socket.close()

    run(backend, main)
    assert sorted(got) == messages


def test_tornado_pings_are_answered():
    import tornado.web
    import tornado.websocket

    class Handler(tornado.websocket.WebSocketHandler):
        def open(self):
            self.ping(b"there?")

        def on_pong(self, data):
            self.write_message(data, binary=True)

    with TestClient(tornado.web.Application([("/", Handler)])).websocket("/") as socket:
        assert socket.receive() == b"there?"


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_a_message_over_the_cap(transport):
    app = sending(ACCEPT, {"type": "websocket.send", "text": "x" * 500_000})
    with pytest.raises(ResponseTooLarge, match="A WebSocket message"):
        with TestClient(app, transport=transport, max_body_size=1000).websocket() as socket:
            socket.receive()


@pytest.mark.parametrize(
    ("events", "rule"),
    [
        ([], "without starting its response"),
        ([{"type": "websocket.send", "text": ""}], "next event must be 'websocket.accept'"),
        ([{**ACCEPT, "subprotocol": "x"}], "subprotocol 'x', but the client offered"),
        ([{**ACCEPT, "headers": [(b"a", b"\n")]}], "RFC 9110, 5.5"),
        ([{**ACCEPT, "headers": [(b"sec-websocket-protocol", b"x")]}], "Use its 'subprotocol'"),
        ([ACCEPT, ACCEPT], "must be 'websocket.send' or 'websocket.close'"),
        ([ACCEPT, {"type": "websocket.send"}], "either 'text' or 'bytes'"),
        ([ACCEPT, {"type": "websocket.send", "text": "", "bytes": b""}], "either 'text' or"),
        ([ACCEPT, {"type": "websocket.send", "text": b""}], "'text' .* must be str"),
        ([ACCEPT, {"type": "websocket.send", "bytes": ""}], "'bytes' .* must be bytes"),
        ([ACCEPT, {"type": "websocket.close", "code": 200}], "RFC 6455, 7.4"),
        ([ACCEPT, {"type": "websocket.close"}, ACCEPT], "after 'websocket.close'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_in_memory_a_broken_rule_is_named(events, rule):
    with pytest.raises(RuntimeError, match=rule):
        with TestClient(sending(*events), raise_app_errors=True).websocket() as socket:
            socket.receive()


def test_a_spoilt_accept_breaks_the_handshake():
    with pytest.raises(BrokenResponse, match="subprotocol"):
        with TestClient(sending({**ACCEPT, "subprotocol": "x"})).websocket():
            pass


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"subprotocols": ["a", "a"]}, "must all differ"),
        ({"http_version": "1.0"}, "HTTP/1.1 or later"),
        ({"subprotocols": "chat"}, "list of single words"),
        ({"subprotocols": ["a\r\nb"]}, "list of single words"),
        ({"json": 1}, "has no body"),
        ({"headers": {"sec-websocket-protocol": "a"}}, "use subprotocols="),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message), TestClient(app_of(echo)).websocket(**options):
        pass


def test_a_wsgi_app_has_no_websockets(open_client, wsgi_way):
    message = "403" if wsgi_way[1] == "socket" else "A WSGI app cannot speak WebSocket"
    with pytest.raises((TypeError, WebSocketRefused), match=message):
        with open_client(as_wsgi(reply), wsgi_way).websocket():
            pass


@pytest.mark.parametrize("transport", ["memory", "socket"])
@pytest.mark.parametrize("code", [1012, 1013, 1014])
def test_the_newer_registered_close_codes_go_both_ways(transport, code):
    @http_only
    async def app(scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        if scope["path"] == "/close":
            await send({"type": "websocket.close", "code": code, "reason": "upstream"})
        else:
            heard.append((await receive())["code"])

    heard = []
    with TestClient(app, transport=transport) as client:
        with client.websocket("/close") as socket, pytest.raises(WebSocketClosed) as closed:
            socket.receive()
        with client.websocket() as socket:
            socket.close(code)
    assert (closed.value.code, closed.value.reason, heard) == (code, "upstream", [code])
