"""The life cycle of the two clients: lifespans, loops, threads and the kit's test cases."""

import asyncio
import contextlib
import gc
import os
import subprocess
import sys
import threading
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import anyio
import pytest
from starlette.applications import Starlette
from starlette.responses import PlainTextResponse
from starlette.routing import Route

from asynctest_kit.cases.async_case import AsyncTestCase
from asynctest_kit.client.clients import AsyncTestClient, TestClient
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.http.response import HTTPError
from asynctest_kit.servers.server import TestServer
from tests.http.support import BACKENDS, as_asgi, as_wsgi, body, http_only, reply, run, start

both_transports = pytest.mark.parametrize("transport", ["memory", "socket"])


def hello(request):
    return reply(request.method.encode(), 404 if request.path == "/missing" else 200)


def with_lifespan(log):
    @contextlib.asynccontextmanager
    async def lifespan(app):
        log.append("up")
        yield {"loop": asyncio.get_running_loop()}
        log.append("down")

    async def home(request):
        assert request.state.loop is asyncio.get_running_loop()
        log.append(getattr(request.state, "mark", "request"))
        request.state.mark = "leaked"
        return PlainTextResponse("ok")

    return Starlette(routes=[Route("/", home)], lifespan=lifespan)


@both_transports
def test_one_lifespan_spans_a_with_block_and_otherwise_each_request(transport):
    client = TestClient(with_lifespan(log := []), transport=transport)
    assert [client.get("/").text for _ in range(2)] == ["ok"] * 2
    assert log == ["up", "request", "down"] * 2
    log.clear()
    with client:
        client.get("/")
        client.get("/")
        with pytest.raises(RuntimeError, match="cannot nest"), client:
            pass
    assert log == ["up", "request", "request", "down"]
    log.clear()
    with client.stream("GET"):
        client.get("/")
    assert log == ["up", "request", "request", "down"]


@both_transports
def test_the_lifespan_can_be_left_out(transport):
    client = TestClient(with_lifespan(log := []), transport=transport, lifespan=False)
    assert (type(client.get("/").app_error), log) == (AttributeError, [])


@both_transports
def test_a_failed_start_up_is_raised(transport):
    @contextlib.asynccontextmanager
    async def lifespan(app):
        raise KeyError("no database")
        yield

    with pytest.raises(KeyError, match="no database"):
        TestClient(Starlette(lifespan=lifespan), transport=transport).get("/")


@pytest.mark.slow
@both_transports
def test_an_app_that_blocks_the_loop_is_interrupted(transport):
    @http_only
    async def blocks_here(scope, receive, send):
        time.sleep(60)

    with pytest.raises(DeadlineExceeded, match="blocks_here"):
        TestClient(blocks_here, transport=transport).get("/", timeout=0.1)


@pytest.mark.parametrize("backend", BACKENDS)
@both_transports
def test_requests_interleave(backend, transport):
    meeting = threading.Barrier(5)

    async def main():
        arrived, codes = [], []
        everyone = anyio.Event()

        @http_only
        async def asgi(scope, receive, send):
            arrived.append(scope)
            if len(arrived) == 5:
                everyone.set()
            await everyone.wait()
            await send(start())
            await send(body())

        async def get(client):
            codes.append((await client.get("/")).code)

        for app in (asgi, as_wsgi(lambda request: reply(b"%d" % meeting.wait(20)))):
            async with AsyncTestClient(app, transport=transport) as client:
                async with anyio.create_task_group() as group:
                    for _ in range(5):
                        group.start_soon(get, client)
        return codes

    assert run(backend, main) == [200] * 10


def test_a_client_stops_only_the_server_that_it_started():
    async def main():
        server = TestServer(as_asgi(hello))
        client = AsyncTestClient(server)
        with pytest.raises(RuntimeError, match="Use `async with"):
            await client.get("/")
        async with client:
            assert (client.server, client.app, server.started) == (server, server.app, True)
            async with AsyncTestClient(server) as second:
                assert (await second.get("/")).url == server.make_url("/")
            assert server.started
        assert not server.started

    asyncio.run(main())


def test_the_synchronous_client_refuses_to_block_a_loop():
    async def main():
        assert TestClient(as_wsgi(hello)).get("/").code == 200
        with pytest.raises(RuntimeError, match="async with AsyncTestClient"):
            TestClient(as_asgi(hello)).get("/")

    asyncio.run(main())


@pytest.mark.parametrize("wrap", [as_asgi, as_wsgi])
def test_threads_may_share_a_client_that_holds_no_loop(wrap):
    client = TestClient(wrap(lambda request: reply(request.query.encode())))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda n: client.get(f"/?{n}").json, range(20))) == list(range(20))
        with TestClient(as_asgi(hello)) as bound:
            with pytest.raises(RuntimeError, match="belongs to the thread"):
                pool.submit(bound.get, "/").result()


def test_fetch():
    async def main():
        async with AsyncTestClient(as_asgi(hello)) as client:
            assert (await client.fetch("/", method="PUT")).text == "PUT"
            assert (await client.fetch("/missing")).code == 404
            with pytest.raises(HTTPError):
                await client.fetch("/missing", raise_error=True)
            with pytest.raises(TypeError, match="as method="):
                client.fetch("/", "POST")
            responses = asyncio.Queue()
            assert client.fetch("/", responses.put) is None
            assert (await responses.get()).text == "GET"

    asyncio.run(main())


def flask_app():
    import flask

    app = flask.Flask(__name__)
    app.add_url_rule("/", "home", lambda: 1 / 0)
    return app


def falcon_app():
    import falcon

    app = falcon.App()
    app.add_sink(lambda request, response: 1 / 0)
    return app


def starlette_app():
    return Starlette(routes=[Route("/", lambda request: 1 / 0)])


def tornado_app():
    import tornado.web

    handler = type("Handler", (tornado.web.RequestHandler,), {"get": lambda self: 1 / 0})
    return tornado.web.Application([("/", handler)])


def aiohttp_app():
    from aiohttp import web

    async def home(request):
        return 1 / 0

    app = web.Application()
    app.router.add_get("/", home)
    return app


@pytest.mark.parametrize(
    ("make_app", "transport"),
    [
        *((make, "memory") for make in (flask_app, falcon_app, starlette_app)),
        *((make, "socket") for make in (flask_app, falcon_app, starlette_app)),
        *((make, None) for make in (tornado_app, aiohttp_app)),
    ],
)
def test_the_error_behind_a_frameworks_own_500(make_app, transport):
    with TestClient(make_app(), transport=transport) as client:
        response = client.get("/")
        assert (response.code, type(response.app_error)) == (500, ZeroDivisionError)
        with pytest.raises(ZeroDivisionError):
            client.get("/", raise_app_errors=True)


def problems_of(case):
    result = unittest.TestResult()
    unittest.defaultTestLoader.loadTestsFromTestCase(case).run(result)
    assert result.testsRun
    return [text for _, text in result.errors + result.failures]


@both_transports
def test_in_a_synchronous_test_both_clients_use_its_loop(transport):
    class Case(AsyncTestCase, backends=BACKENDS, check_leaks=True):
        async def asyncSetUp(self):
            self.upstream = await self.enterAsyncContext(TestServer(as_asgi(hello)))
            client = AsyncTestClient(as_asgi(hello), transport=transport)
            self.client = await self.enterAsyncContext(client)

        def test_it(self):
            assert TestClient(self.upstream).get("/").text == "GET"
            with self.client.stream("PUT") as response:
                assert response.read() == b"PUT"
            self.client.fetch(self.client.make_url("/"), self.stop, method="POST")
            assert self.wait().text == "POST"

    assert problems_of(Case) == []


@both_transports
def test_a_failing_test_shows_the_apps_error_and_a_lost_one_fails_it(transport):
    @http_only
    async def app(scope, receive, send):
        if scope["path"] == "/late":
            await send(start())
            await send(body())
        raise KeyError(f"at {scope['path']}")

    class Case(AsyncTestCase):
        def test_1_wrong_status(self):
            self.assertEqual(TestClient(app, transport=transport).get("/early").code, 200)

        def test_2_right_status(self):
            self.assertEqual(TestClient(app, transport=transport).get("/late").code, 200)

        def test_3_expected_500(self):
            self.assertEqual(TestClient(app, transport=transport).get("/early").code, 500)

    late, early = problems_of(Case)
    assert "KeyError: 'at /early'" in early and "KeyError: 'at /late'" in late


def test_the_tests_own_deadline_also_points_to_stream():
    @http_only
    async def app(scope, receive, send):
        await send(start())
        await anyio.sleep_forever()

    class Case(AsyncTestCase, timeout=0.3):
        async def test_it(self):
            client = await self.enterAsyncContext(AsyncTestClient(app, timeout=20))
            await client.get("/")

    assert "client.stream(method, path)" in problems_of(Case)[0]


def test_a_wsgi_request_in_memory_imports_no_network_library():
    code = (
        "import sys; from asynctest_kit.client.clients import TestClient\n"
        "assert TestClient(lambda environ, start: start('200 OK', []) and []).get('/').ok\n"
        "print(*{'h11', 'trio', 'trustme', 'uvicorn', 'wsproto'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60) == "\n"


def test_a_client_is_shared_between_tests_from_set_up_class():
    log, kept = [], []

    class Case(AsyncTestCase, backends=("asyncio", "trio")):
        @classmethod
        def setUpClass(cls):
            cls.client = cls.enterClassContext(TestClient(with_lifespan(log)))

        def test_it(self):
            self.client.get("/").raise_for_status()
            kept.append(TestClient(as_asgi(hello)).__enter__())

    assert problems_of(Case) == []
    assert log == ["up", "request", "request", "down"]
    for use in (kept[0].get, *(client.close for client in kept)):
        with pytest.raises(RuntimeError, match="enter it in setUpClass"):
            use()


@both_transports
def test_an_answer_that_blocked_past_the_timeout_is_late(transport):
    app = as_asgi(lambda request: time.sleep(0.5) or reply(b"late"))
    with pytest.raises(DeadlineExceeded) as caught:
        TestClient(app, transport=transport).get("/", timeout=0.1)
    assert "client.stream" not in str(caught.value)


@both_transports
@pytest.mark.parametrize("where", ["http", "lifespan"])
def test_an_app_that_was_interrupted_leaves_nothing_for_asyncio_to_log(transport, where, caplog):
    async def app(scope, receive, send):
        if scope["type"] == where:
            time.sleep(60)

    with mock.patch.dict(os.environ, ASYNC_TEST_TIMEOUT="0.05"):
        with mock.patch("asynctest_kit.client.sync_bridge._BLOCKED_AFTER", 0.3):
            with pytest.raises(DeadlineExceeded, match=r"time\.sleep\(60\)"):
                TestClient(app, transport=transport).get("/")
    gc.collect()
    assert caplog.text == ""
