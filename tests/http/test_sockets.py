"""The socket transport against servers that are not the kit's, and TLS."""

import asyncio
import contextlib
import socket
import ssl
import threading

import anyio
import pytest

from asynctest_kit.client.clients import AsyncTestClient, TestClient
from asynctest_kit.http.errors import BrokenResponse
from asynctest_kit.servers.server import TestServer
from tests.http.support import BACKENDS, as_asgi, body, http_only, reply, run, start


@pytest.fixture(params=BACKENDS)
def backend(request):
    return request.param


@contextlib.contextmanager
def answering(content):
    """Give the URL of a server that reads one request's head, writes `content` and closes."""

    def serve():
        with listener.accept()[0] as connection, connection.makefile("rb") as reader:
            while reader.readline() != b"\r\n":
                pass
            connection.sendall(content)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(30)
        thread = threading.Thread(target=serve)
        thread.start()
        try:
            yield f"http://127.0.0.1:{listener.getsockname()[1]}"
        finally:
            thread.join()


def test_interim_responses_are_skipped_and_a_body_may_end_with_the_connection(backend):
    with answering(b"HTTP/1.1 103 Early Hints\r\n\r\nHTTP/1.0 200 Fine\r\nA: b\r\n\r\nall") as url:
        response = TestClient(url, backend=backend).get("/")
    assert (response.status, response.headers.get_all()) == ("200 Fine", [("A", "b")])
    assert response.body == b"all"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "closed the connection without a response"),
        (b"SSH-2.0\r\n\r\n", "not valid HTTP"),
        (b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nshort", "received 5 bytes, expected 9"),
    ],
)
def test_a_bad_answer(backend, content, message):
    with answering(content) as url, pytest.raises(BrokenResponse, match=message):
        TestClient(url, backend=backend).get("/")


def test_a_handshake_without_proof(backend):
    with answering(b"HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: upgrade\r\n\r\n") as url:
        with pytest.raises(BrokenResponse, match="Sec-WebSocket-Accept"):
            with TestClient(url, backend=backend).websocket():
                pass


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"Upgrade": "h2c"}, "Upgrade header"),
        ({"Connection": "close"}, "Connection header"),
        ({"Sec-WebSocket-Extensions": "permessage-deflate"}, "chose the extension"),
        ({"Sec-WebSocket-Protocol": "chat"}, "chose the subprotocol"),
    ],
)
def test_other_faults_in_a_handshake(monkeypatch, change, fault):
    # The key and its proof are the example in RFC 6455, 1.3.
    monkeypatch.setattr("os.urandom", lambda size: b"the sample nonce")
    fields = {"Upgrade": "WebSocket", "Connection": "keep-alive, Upgrade", **change}
    fields["Sec-WebSocket-Accept"] = "s3pPLMBiTxaQ9kYGzzhZRbK+xOo="
    head = "".join(f"{name}: {value}\r\n" for name, value in fields.items())
    with answering(f"HTTP/1.1 101 OK\r\n{head}\r\n".encode()) as url:
        with pytest.raises(BrokenResponse, match=fault), TestClient(url).websocket():
            pass


def test_a_refused_connection_names_the_address(backend):
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{unlistening.getsockname()[1]}"
        with pytest.raises(ConnectionRefusedError, match=f"could not connect to {url}"):
            TestClient(url, backend=backend).get("/")


def test_proxy_variables_are_ignored(backend, monkeypatch):
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        for name in ("http_proxy", "HTTP_PROXY", "ALL_PROXY"):
            monkeypatch.setenv(name, f"http://127.0.0.1:{unlistening.getsockname()[1]}")
        client = TestClient(as_asgi(lambda request: reply()), transport="socket", backend=backend)
        assert client.get("/").code == 200


def test_an_answer_to_an_endless_upload_arrives(backend):
    @http_only
    async def app(scope, receive, send):
        await send(start(413))
        await send(body())

    for transport in ("socket", "memory"):
        client = TestClient(app, transport=transport, backend=backend)
        assert client.post("/", body=iter(lambda: b"x" * 1000, None)).code == 413


def test_an_app_may_echo_while_the_upload_goes_on(backend):
    @http_only
    async def app(scope, receive, send):
        await send(start())
        while (message := await receive()).get("more_body"):
            await send(body(message["body"], more=True))
        await send(body(message["body"]))

    content = b"x" * 20_000_000
    for transport in ("socket", "memory"):
        client = TestClient(app, transport=transport, backend=backend)
        assert client.post("/", body=content).body == content


def test_tls_is_verified(backend):
    content = bytes(range(256)) * 20_000

    async def main():
        async with TestServer(as_asgi(lambda request: reply(request.body)), tls=True) as server:
            for target in (server, server.make_url()):
                response = await AsyncTestClient(target).post("/", body=content)
                assert (response.url[:6], response.body) == ("https:", content)
            distrustful = AsyncTestClient(
                server, ssl_context=ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
            )
            with pytest.raises(ssl.SSLCertVerificationError):
                await distrustful.get("/")

    run(backend, main)


def test_closing_the_client_wakes_a_task_that_waits(backend):
    @http_only
    async def app(scope, receive, send):
        await receive()
        arrived.set()
        await receive()

    async def wait(client):
        with pytest.raises(BrokenResponse, match="the client has closed"):
            await client.get("/")

    async def main(transport):
        nonlocal arrived
        arrived = anyio.Event()
        async with anyio.create_task_group() as group:
            async with AsyncTestClient(app, transport=transport) as client:
                group.start_soon(wait, client)
                await arrived.wait()

    arrived = None
    run(backend, main, "socket")
    run(backend, main, "memory")


def test_a_loop_that_cannot_watch_sockets_as_on_windows():
    class NoReadiness(asyncio.SelectorEventLoop):
        def add_reader(self, *args):
            raise NotImplementedError

        add_writer = add_reader

    with answering(b"HTTP/1.1 200 OK\r\n\r\nhello") as url:
        with asyncio.Runner(loop_factory=NoReadiness) as runner:
            assert runner.run(AsyncTestClient(url).get("/")).text == "hello"
