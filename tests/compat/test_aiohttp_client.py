"""compat.aiohttp's servers, client and helpers."""

import asyncio
import socket

import aiohttp
import aiohttp.test_utils
import pytest
from aiohttp import web
from yarl import URL

from asynctest_kit import AsyncTestCase
from asynctest_kit.compat import aiohttp as compat
from asynctest_kit.compat.aiohttp import RawTestServer, TestClient, TestServer
from asynctest_kit.sockets import tls


async def describe(request):
    response = web.json_response([request.method, request.path_qs, dict(request.cookies)])
    response.set_cookie("seen", "yes")
    return response


async def shout(request):
    websocket = web.WebSocketResponse()
    await websocket.prepare(request)
    async for message in websocket:
        await websocket.send_str(message.data.upper())
    return websocket


def make_app():
    app = web.Application()
    app.router.add_route("*", "/", describe)
    app.router.add_get("/shout", shout)
    return app


class Client(AsyncTestCase, backends=("asyncio", "uvloop"), check_leaks=True):
    async def connect(self, server=None, **options):
        return await self.enterAsyncContext(TestClient(server or TestServer(make_app()), **options))

    async def test_the_verbs(self):
        client = await self.connect()
        for verb in ("get", "post", "put", "patch", "delete", "options"):
            async with getattr(client, verb)("/", params={"a": 1}) as response:
                assert (await response.json())[:2] == [verb.upper(), "/?a=1"]
        assert (await client.head("/")).method == "HEAD"
        assert (await asyncio.create_task(client.request("REPORT", URL("/")))).status == 200

    async def test_cookies(self):
        for jar, expected in (None, {"seen": "yes"}), (aiohttp.DummyCookieJar(), {}):
            client = await self.connect(cookie_jar=jar)
            await client.get("/")
            assert (await (await client.get("/")).json())[2] == expected

    async def test_close_ends_everything(self):
        client = await self.connect()
        port, websocket = client.port, await client.ws_connect("/shout")
        await websocket.send_str("hi")
        assert await websocket.receive_str() == "HI"
        assert client.server.server.is_serving()
        assert client.server.handler.requests_count == 1
        await client.close()
        assert websocket.closed and client.session.closed and client.server.closed
        assert client.port is None
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", port))

    async def test_a_dropped_connection_is_not_retried(self):
        calls = []

        async def second_drops(request):
            calls.append(request.path)
            if len(calls) == 2:
                request.transport.abort()
            return web.Response()

        client = await self.connect(RawTestServer(second_drops))
        assert client.app is None
        await client.get("/")
        with pytest.raises(aiohttp.ClientConnectionError):
            await client.get("/")
        assert len(calls) == 2

    async def test_a_handler_is_cancelled_when_its_client_leaves(self):
        cancelled = asyncio.Event()

        async def endless(request):
            await web.StreamResponse().prepare(request)
            try:
                await asyncio.Event().wait()
            finally:
                cancelled.set()

        client = await self.connect(RawTestServer(endless))
        (await client.get("/")).close()
        await cancelled.wait()

    async def test_tls(self):
        server = TestServer(make_app())
        await server.start_server(ssl=tls.server_context(True, "127.0.0.1"))
        client = await self.connect(server)
        assert client.scheme == "https"
        assert (await client.get("/", ssl=tls.client_context())).status == 200

    async def test_urls(self):
        server = TestServer(make_app(), host="localhost")
        with pytest.raises(AssertionError, match="not running"):
            server.make_url("/")
        async with server:
            assert server.host == "127.0.0.1"
            assert server.make_url("/a?b") == URL(f"http://localhost:{server.port}/a?b")
            with pytest.raises(AssertionError, match="Pass a path"):
                server.make_url("http://127.0.0.1/")
            server.skip_url_asserts = True
            assert server.make_url("//a").path == "//a"

    async def test_a_socket_factory_and_a_port(self):
        sock = compat.get_unused_port_socket("127.0.0.1")
        address, calls = sock.getsockname(), []
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(address)
        factory = lambda *arguments: calls.append(arguments) or sock  # noqa: E731
        client = await self.connect(TestServer(make_app(), port=address[1], socket_factory=factory))
        assert calls == [(*address, socket.AF_INET)]
        assert (await client.get("/")).url.port == address[1]

    async def test_a_failed_start_unwinds(self):
        events = []

        async def database(app):
            yield
            events.append("closed")

        async def crash(app):
            raise LookupError

        app = make_app()
        app.cleanup_ctx.append(database)
        app.on_startup.append(crash)
        client = TestClient(TestServer(app))
        with pytest.raises(LookupError):
            await self.enterAsyncContext(client)
        assert events == ["closed"]
        assert client.session.closed

    async def test_misuse(self):
        with pytest.raises(TypeError, match=r"TestClient\(TestServer\(app\)\)"):
            TestClient(make_app())
        with pytest.raises(TypeError, match="async with"), TestServer(make_app()):
            pass

    async def test_mocks(self):
        mocked = compat.make_mocked_coro(1)
        assert await mocked(2, a=3) == 1
        mocked.assert_called_once_with(2, a=3)
        with pytest.raises(LookupError):
            await compat.make_mocked_coro(raise_exception=LookupError())()
        assert await compat.make_mocked_coro(asyncio.sleep(0, 1))() is None
        assert (await describe(compat.make_mocked_request("PUT", "/"))).text == '["PUT", "/", {}]'


def test_loop_context_cleans_up_after_an_error():
    with pytest.raises(LookupError), compat.loop_context() as loop:
        assert asyncio.get_event_loop() is loop
        leftover = loop.create_task(asyncio.sleep(60))
        raise LookupError
    assert leftover.cancelled()
    assert loop.is_closed()
    compat.teardown_test_loop(loop, fast=True)


def test_every_name_of_the_installed_release_is_offered_and_only_one_is_aiohttps():
    module = aiohttp.test_utils
    for name, theirs in vars(module).items():
        if name[0] != "_" and getattr(theirs, "__module__", None) == module.__name__:
            ours = getattr(compat, name)
            origins = {each.__module__ for each in getattr(ours, "__mro__", [ours])}
            assert (module.__name__ in origins) == (name == "make_mocked_request")
            assert {each for each in dir(theirs) if each[0] != "_"} <= set(dir(ours))
