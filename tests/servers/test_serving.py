import asyncio
import logging
import signal
import socket
import subprocess
import sys
import unittest

import anyio
import httpx
import pytest
import tornado.httpserver
import tornado.web
import trio
import uvicorn
from aiohttp import web

from asynctest_kit.backends.portable import current_backend
from asynctest_kit.client.clients import AsyncTestClient
from asynctest_kit.servers.server import TestServer
from asynctest_kit.sockets.ports import bind_unused_port, get_unused_port
from tests.servers.apps import ASYNC_PAIRS, BACKENDS, MAKERS, PAIRS, Probe, plain_asgi

everywhere = pytest.mark.parametrize(("kind", "backend"), PAIRS)
async_apps = pytest.mark.parametrize(("kind", "backend"), ASYNC_PAIRS)


async def read_to_end(stream):
    received = b""
    try:
        async for chunk in stream:
            received += chunk
    except anyio.BrokenResourceError:
        pass
    return received


@everywhere
async def test_another_client_is_served(app, kind, backend):
    body = bytes(range(256)) * 8000
    async with TestServer(app) as server, httpx.AsyncClient(trust_env=False, timeout=30) as client:
        assert (server.kind, server.scheme, server.host) == (kind, "http", "127.0.0.1")
        assert (await client.get(server.make_url("/hello"))).text == "hello over http"
        assert (await client.post(server.make_url("/echo"), content=body)).content == body
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection((server.host, server.port))


@pytest.mark.parametrize(
    ("kind", "backend", "name"),
    [
        ("asgi", "asyncio", "uvicorn"),
        ("wsgi", "uvloop", "uvicorn"),
        ("asgi", "trio", "hypercorn"),
        ("tornado", "asyncio", "TornadoServer"),
        ("aiohttp", "asyncio", "aiohttp"),
    ],
)
async def test_it_is_the_real_server(app, kind, backend, name):
    async with TestServer(app) as server, AsyncTestClient(server) as client:
        headers = (await client.get("/hello")).headers
        assert name in headers["Server"]
        assert headers["Date"].endswith(" GMT")
        assert type(server.native).__module__.startswith(
            {"TornadoServer": "tornado", "uvicorn": "asynctest_kit"}.get(name, name)
        )
        assert name != "uvicorn" or isinstance(server.native, uvicorn.Config)


@async_apps
@pytest.mark.parametrize("tls", [False, True])
async def test_websockets(app, probe, backend, tls):
    async with TestServer(app, tls=tls) as server, AsyncTestClient(server) as client:
        async with client.websocket("/socket") as ws:
            await ws.send_text("shout")
            assert await ws.receive_text() == "SHOUT"
        await probe.left.wait()


@everywhere
async def test_the_app_sees_a_client_leave_a_stream(app, probe, backend):
    async with TestServer(app) as server:
        async with await anyio.connect_tcp(server.host, server.port) as stream:
            await stream.send(b"GET /endless HTTP/1.1\r\nHost: x\r\n\r\n")
            assert (await stream.receive()).startswith(b"HTTP/1.1 200")
        await probe.left.wait()


@everywhere
@pytest.mark.parametrize("tls", [False, True])
async def test_closing_waits_for_no_peer_and_leaves_nothing(app, probe, backend, tls):
    tasks_before = set(current_backend().tasks())
    async with TestServer(app, tls=tls) as server:
        silent = await anyio.connect_tcp(server.host, server.port)
        context = server.client_ssl_context
        not_reading = await anyio.connect_tcp(
            server.host, server.port, ssl_context=context, tls_standard_compatible=False
        )
        await not_reading.send(b"GET /endless HTTP/1.1\r\nHost: x\r\n\r\n")
        await not_reading.receive()
    assert set(current_backend().tasks()) == tasks_before
    async with silent, not_reading:
        assert b"HTTP" not in await read_to_end(silent)


@async_apps
async def test_closing_cancels_a_handler_that_hangs(app, probe, backend):
    async with TestServer(app) as server:
        stream = await anyio.connect_tcp(server.host, server.port)
        await stream.send(b"GET /hang HTTP/1.1\r\nHost: x\r\n\r\n")
        await probe.entered.wait()
    assert probe.left.is_set
    await stream.aclose()


@pytest.mark.parametrize("backend", BACKENDS)
async def test_closing_gives_up_on_a_stuck_wsgi_call(probe, backend):
    async with TestServer(MAKERS["wsgi"](probe)) as server:
        stream = await anyio.connect_tcp(server.host, server.port)
        await stream.send(b"GET /hang HTTP/1.1\r\nHost: x\r\n\r\n")
        await probe.entered.wait()
    assert not probe.left.is_set
    await stream.aclose()


@async_apps
async def test_closing_ends_an_open_websocket(app, probe, backend):
    async with TestServer(app) as server:
        stream = await anyio.connect_tcp(server.host, server.port)
        await stream.send(
            b"GET /socket HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
        assert (await stream.receive()).startswith(b"HTTP/1.1 101")
    assert probe.left.is_set
    await stream.aclose()


@pytest.mark.parametrize("backend", BACKENDS)
async def test_a_tight_send_loop_cannot_hold_the_loop_after_a_disconnect(backend):
    async def app(scope, receive, send):
        assert scope["type"] == "http"
        await send({"type": "http.response.start", "status": 200})
        while True:
            await send({"type": "http.response.body", "body": b"x" * 1000, "more_body": True})

    tasks_before = set(current_backend().tasks())
    async with TestServer(app) as server, AsyncTestClient(server) as client:
        async with client.stream("GET", "/") as response:
            assert response.code == 200
    assert set(current_backend().tasks()) == tasks_before


@pytest.mark.parametrize("backend", BACKENDS)
async def test_an_app_may_answer_without_reading_a_large_body(backend):
    async with TestServer(plain_asgi) as server, AsyncTestClient(server) as client:
        assert (await client.post("/", body=b"x" * 5_000_000)).text == "plain"


@pytest.mark.parametrize("kind", ["asgi", "aiohttp"])
async def test_a_loop_without_add_reader_can_serve(app, monkeypatch):
    def unsupported(*args):
        raise NotImplementedError

    server = TestServer(app)
    with monkeypatch.context() as patch:
        patch.setattr(asyncio.get_running_loop(), "add_reader", unsupported)
        await server.start()
    async with AsyncTestClient(server) as client:
        assert (await client.get("/hello")).code == 200
    await server.close()


@pytest.mark.parametrize("backend", ["trio"])
@pytest.mark.parametrize("kind", ["tornado", "aiohttp"])
async def test_an_asyncio_app_on_trio_skips_with_the_reason(app, backend):
    with pytest.raises(unittest.SkipTest, match=r"app needs asyncio, and this is the trio backend"):
        await TestServer(app).start()


@pytest.mark.parametrize("run", [asyncio.run, trio.run])
def test_it_runs_on_a_loop_that_is_not_the_kits(run):
    async def main():
        async with TestServer(plain_asgi) as server, AsyncTestClient(server) as client:
            return (await client.get("/")).text

    assert run(main() if run is asyncio.run else main) == "plain"


@everywhere
async def test_a_given_socket_is_served_and_closed(app, backend):
    sock, port = bind_unused_port()
    async with TestServer(app, sock=sock) as server, AsyncTestClient(server) as client:
        assert server.port == port
        assert (await client.get("/hello")).code == 200
    assert sock.fileno() == -1


async def test_address_and_urls():
    port = get_unused_port()
    server = TestServer(plain_asgi, host="localhost", port=port)
    with pytest.raises(RuntimeError, match="has no port until it runs"):
        server.make_url("/")
    async with server:
        assert server.make_url("/a b?c") == f"http://localhost:{port}/a b?c"
        assert server.make_url("a") == f"http://localhost:{port}/a"
        assert repr(server) == f"<TestServer for asgi, at http://localhost:{port}/>"
        with pytest.raises(ValueError, match="whole URL already"):
            server.make_url("http://localhost/")
        with pytest.raises(RuntimeError, match="running already"):
            await server.start()
        with pytest.raises(OSError, match=f"port {port}"):
            await TestServer(plain_asgi, port=port).start()
    await server.close()
    async with server, AsyncTestClient(server) as client:
        assert (await client.get("/")).text == "plain"


@pytest.mark.parametrize(
    ("kind", "backend", "options", "header", "value"),
    [
        ("asgi", "asyncio", {"headers": [("x-tier", "test")]}, "x-tier", "test"),
        ("wsgi", "asyncio", {"server_header": False}, "server", None),
        ("asgi", "trio", {"include_server_header": False}, "server", None),
    ],
)
async def test_options_reach_the_asgi_server(app, backend, options, header, value):
    async with TestServer(app, options=options) as server, AsyncTestClient(server) as client:
        assert (await client.get("/hello")).headers.get(header) == value


@pytest.mark.parametrize(
    ("kind", "options", "sent", "expected"),
    [
        ("asgi", {"proxy_headers": True}, {"X-Forwarded-Proto": "https"}, "over https"),
        ("asgi", {}, {"X-Forwarded-Proto": "https"}, "over http"),
        ("tornado", {"xheaders": True}, {"X-Scheme": "https"}, "over https"),
        ("aiohttp", {"max_field_size": 100}, {"X-Long": "x" * 200}, "'."),
    ],
)
async def test_options_change_how_requests_are_read(app, options, sent, expected):
    async with TestServer(app, options=options) as server, AsyncTestClient(server) as client:
        response = await client.get("/hello", headers=sent)
    assert response.code == (400 if "max_field_size" in options else 200)
    assert response.code == 400 or response.text.endswith(expected)


@everywhere
async def test_a_misspelt_option_is_refused_and_the_socket_closed(app, backend):
    sock, _ = bind_unused_port()
    with pytest.raises((TypeError, ValueError), match="max_heder_size"):
        await TestServer(app, sock=sock, options={"max_heder_size": 1}).start()
    assert sock.fileno() == -1


async def test_tornado_callbacks_and_ready_servers():
    def callback(request):
        line = tornado.httputil.ResponseStartLine("HTTP/1.1", 204, "No Content")
        request.connection.write_headers(line, tornado.httputil.HTTPHeaders())
        request.connection.finish()

    async with TestServer(callback, kind="tornado") as server, AsyncTestClient(server) as client:
        assert (await client.get("/")).code == 204
    ready = tornado.httpserver.HTTPServer(MAKERS["tornado"](Probe()))
    async with TestServer(ready) as server, AsyncTestClient(server) as client:
        assert server.native is ready
        assert (await client.get("/boom")).app_error.args == ("early",)


@pytest.mark.parametrize("form", ["handler", "server", "runner"])
async def test_aiohttp_below_the_application(form):
    async def handler(request):
        return web.Response(text=request.path)

    forms = {"handler": handler, "server": web.Server(handler)}
    forms["runner"] = web.ServerRunner(forms["server"])
    kind = "aiohttp" if form == "handler" else None
    async with TestServer(forms[form], kind=kind) as server, AsyncTestClient(server) as client:
        assert isinstance(server.native, web.ServerRunner)
        assert (await client.get("/raw")).text == "/raw"


@everywhere
async def test_logging_and_signal_handlers_are_left_alone(app, backend):
    def configuration():
        loggers = [logging.root, *logging.root.manager.loggerDict.values()]
        settings = {
            each.name: (each.level, each.handlers[:], each.filters[:], each.propagate)
            for each in loggers
            if isinstance(each, logging.Logger)
        }
        changed = {name: it for name, it in settings.items() if it != (0, [], [], True)}
        handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
        return changed, handlers, logging.getLevelNamesMapping()

    before = configuration()
    async with TestServer(app) as server, AsyncTestClient(server) as client:
        await client.get("/hello")
        assert configuration() == before


def test_a_plain_asgi_server_imports_no_other_framework():
    script = """
import asyncio, sys
from asynctest_kit.servers.server import TestServer
async def app(scope, receive, send): ...
async def main():
    async with TestServer(app): ...
asyncio.run(main())
print(sorted({"trustme", "trio", "hypercorn", "tornado", "aiohttp", "wsproto"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[]\n", "")


@everywhere
async def test_closing_ends_the_read_of_a_body_that_nobody_wanted(app, backend):
    tasks_before = set(current_backend().tasks())
    async with TestServer(app) as server:
        async with await anyio.connect_tcp(server.host, server.port) as stream:
            await stream.send(b"POST /missing HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf")
            with anyio.move_on_after(0.2):  # Tornado and WSGI wait for the rest before they answer
                await stream.receive()
    assert set(current_backend().tasks()) == tasks_before


@pytest.mark.parametrize("backend", ["trio"])
async def test_a_client_that_leaves_in_mid_upload_is_no_error_of_the_app(backend):
    async with TestServer(plain_asgi) as server:
        for _ in range(30):  # trio's scheduling is random
            async with await anyio.connect_tcp(server.host, server.port) as stream:
                await stream.send(b"POST / HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\nhalf")
                assert (await stream.receive()).startswith(b"HTTP/1.1 200")
