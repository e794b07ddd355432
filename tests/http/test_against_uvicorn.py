"""Memory against a stock uvicorn, which runs unwrapped on a thread and a loop of its own."""

import socket
import threading

import pytest
import uvicorn
from hypothesis import given
from hypothesis import strategies as st

from asynctest_kit.apps.framework import is_older
from asynctest_kit.client.clients import TestClient
from asynctest_kit.http.errors import BrokenResponse, WebSocketClosed
from asynctest_kit.http.response import WebSocketRefused
from tests.http.support import body, seeded, start

# Only a server can know these. docs/clients.md lists them.
SERVERS_OWN = ("date", "server")


class Scripted:
    """Records what it is given, and then plays `script`."""

    def __init__(self):
        self.script, self.seen = [], None

    async def __call__(self, scope, receive, send):
        if scope["type"] == "lifespan":
            return
        script, content = self.script, b""
        self.seen = seen = {key: value for key, value in scope.items() if key != "client"}
        while True:
            message = await receive()
            content += message.get("body", b"")
            if not message.get("more_body"):
                break
        seen["first event"], seen["body"] = message["type"], content
        for step in script:
            if step == "raise":
                raise KeyError("scripted")
            if step == "echo":
                seen.setdefault("messages", []).append(message := await receive())
                step = {**message, "type": "websocket.send"}
            await send(step)


class Ready(uvicorn.Server):
    def __init__(self, config):
        super().__init__(config)
        self.ready = threading.Event()

    async def startup(self, sockets=None):
        await super().startup(sockets)
        self.ready.set()


@pytest.fixture(scope="module")
def sides():
    stock, own = Scripted(), Scripted()
    config = uvicorn.Config(stock, http="h11", ws="wsproto", loop="asyncio", log_config=None)
    server = Ready(config)
    with socket.socket(proto=socket.IPPROTO_TCP) as listener:
        listener.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            assert server.ready.wait(30)
            options = {"use_cookies": False, "timeout": 20}
            with (
                TestClient(url, **options) as wire,
                TestClient(own, base_url=url, **options) as memory,
            ):
                yield (stock, wire), (own, memory)
        finally:
            server.should_exit = True
            thread.join(30)


def head_of(response):
    headers = response.headers
    fields = {name: headers.get_list(name) for name in headers if name not in SERVERS_OWN}
    return response.status, fields


tricky = st.sampled_from(
    [*"/?#%+&=;:@ \t\r\n\\é€", "%2F", "%252F", "%00", "%ff", "%C3%A9", "%zz", "..", "//", "a"]
)
targets = st.lists(tricky | st.characters(codec="utf-8"), max_size=8).map(
    lambda s: "/" + "".join(s)
)
header_names = st.sampled_from(["X-A", "x-a", "X_B", "Accept", "Cookie", "Content-Type", "!#~"])
header_values = st.text(st.sampled_from([*'ab, ;="\t', "é", "\xff", "\x85", "\xa0"]), max_size=6)
request_headers = st.lists(st.tuples(header_names, header_values), max_size=4)
pieces = st.lists(st.binary(max_size=20) | st.just(b"x" * 70_000), max_size=3)


@st.composite
def scripts(draw):
    """A response, sound or with one fault that a server shows to its client."""
    status = draw(st.sampled_from([200, 201, 204, 299, 301, 304, 404, 418, 500, 599]))
    chunks = [] if status in (204, 304) else draw(pieces)
    fields = [(n.encode(), v.strip(" \t").encode("latin-1")) for n, v in draw(request_headers)]
    length = (b"Content-Length", b"%d" % sum(map(len, chunks)))
    chunked = (b"transfer-encoding", b"chunked")
    fields += draw(st.sampled_from([[], [length], [length, length], [chunked], [length, chunked]]))
    rest = [*(body(chunk, more=True) for chunk in chunks), body()]
    bad_field = st.sampled_from(
        [
            *((b"a b", b"c"), (b"", b"c"), (b"a", b"b\r\nc: d"), (b"a", b" b"), (b"a", b"\0")),
            *((b"content-length", b"x"), (b"transfer-encoding", b"gzip")),
        ]
    )
    faults = [
        *([], ["raise"], rest, [start(42), *rest], [start(600), *rest]),
        [start(status, [draw(bad_field)]), *rest],
        *([start(), *rest[:-1], *end] for end in ([], ["raise"], [start()], [body("text")])),
        [start(200, [(b"content-length", b"999999")]), *rest],
        [start(200, [(b"content-length", b"1")]), body(b"ab")],
    ]
    return [start(status, draw(st.permutations(fields))), *rest], draw(st.sampled_from(faults))


@pytest.mark.slow
@seeded(max_examples=400)
@given(
    st.sampled_from(["GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "PURGE"]),
    targets,
    request_headers,
    st.none() | pieces.map(b"".join) | pieces,
    scripts(),
    st.booleans(),
)
def test_http(sides, method, target, headers, content, script, faulty):
    outcomes = []
    for app, client in sides:
        # The response to HEAD is over at its head, so only memory can show a later fault.
        app.script, app.seen = script[faulty and method != "HEAD"], None
        try:
            response = client.request(method, target, headers=headers, body=content)
            got = (head_of(response), response.body)
        except BrokenResponse:
            got = "broken"
        assert app.seen is not None
        outcomes.append((app.seen, got))
    assert outcomes[0] == outcomes[1]


def converse(client, target, headers, messages):
    try:
        with client.websocket(target, headers=headers, subprotocols=["a", "b"]) as socket:
            got = [socket.subprotocol, socket.headers.get_list("x-app"), sorted(socket.headers)]
            got[2] = [name for name in got[2] if name not in SERVERS_OWN]
            for message in messages:
                (socket.send_text if isinstance(message, str) else socket.send_bytes)(message)
                got.append(socket.receive())
            with pytest.raises(WebSocketClosed):
                socket.receive()
            return got, socket.close_code, socket.close_reason
    except WebSocketRefused as refusal:
        return refusal.response.status, refusal.response.body


@pytest.mark.skipif(is_older("uvicorn", "0.58"), reason="older ones leave the connection open")
@seeded(max_examples=120)
@given(
    targets,
    request_headers,
    st.sampled_from([None, "b"]),
    st.lists(st.text(st.characters(codec="utf-8")) | st.binary(), max_size=3),
    st.sampled_from([[], ["raise"], [{"type": "websocket.close"}]])
    | st.builds(
        lambda code, reason: [{"type": "websocket.close", "code": code, "reason": reason}],
        st.sampled_from([1000, 1001, 1008, 1011, 3000, 4999]),
        st.sampled_from([None, "", "why", "é" * 100]),
    ),
    st.sampled_from([True, True, False]),
)
def test_websocket(sides, target, headers, subprotocol, messages, ending, accepts):
    accept = {"type": "websocket.accept", "subprotocol": subprotocol, "headers": [(b"x-app", b"1")]}
    outcomes = []
    for app, client in sides:
        app.script = [accept, *["echo"] * len(messages)] * accepts + ending
        got = converse(client, target, headers, messages)
        # The key is random, and of uvicorn's implementations only wsproto hides the subprotocols.
        unlike = (b"sec-websocket-key", b"sec-websocket-protocol")
        app.seen["headers"] = [field for field in app.seen["headers"] if field[0] not in unlike]
        outcomes.append((app.seen, got))
    assert outcomes[0] == outcomes[1]
