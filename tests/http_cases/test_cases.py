"""AsyncHTTPTestCase and AsyncHTTPSTestCase, as a user writes them."""

import asyncio
import logging
import socket
import ssl
import unittest
from contextlib import asynccontextmanager
from unittest import mock

import anyio
import httpx
import pytest
import testtools
import tornado.httpserver
import tornado.httputil
import trustme
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from asynctest_kit import (
    AsyncHTTPSTestCase,
    AsyncHTTPTestCase,
    AsyncTestClient,
    LogTrapTestCase,
    TestServer,
    gen_test,
)
from asynctest_kit.http.response import HTTPError
from tests.inner import python, run
from tests.servers.apps import BACKENDS, MAKERS, PAIRS, Probe, plain_asgi

ROUTES = [(*pair, "socket") for pair in PAIRS]
ROUTES += [(kind, backend, "memory") for kind in ("asgi", "wsgi") for backend in BACKENDS]
on_both_transports = pytest.mark.parametrize("transport", ["socket", "memory"])


def mirror(environ, start_response):
    start_response("200 OK", [])
    return [f"{environ['PATH_INFO']} {environ.get('HTTP_X_USER')}".encode()]


@pytest.mark.parametrize(("kind", "backend", "transport"), ROUTES)
@pytest.mark.parametrize("base", [AsyncHTTPTestCase, AsyncHTTPSTestCase])
def test_every_style_of_test_on_every_kind_of_app(base, kind, backend, transport):
    greeting = "hello over https" if base is AsyncHTTPSTestCase else "hello over http"

    class Case(base, backends=[backend], transport=transport, check_leaks=True):
        def get_app(self):
            return MAKERS[kind](Probe())

        def test_sync(self):
            response = self.fetch("/hello")
            assert (response.code, response.status, response.text) == (200, "200 OK", greeting)
            assert self.fetch("/echo", method="POST", json=[1]).json == [1]
            assert self.fetch(self.get_url("/hello")).text == greeting
            assert self.get_url("/").startswith(f"{self.get_protocol()}://")

        async def test_async(self):
            assert (await self.fetch("/hello")).text == greeting
            assert (await self.http_client.post("/echo", body=b"x")).body == b"x"

        @gen_test
        def test_generator(self):
            responses = yield [self.fetch("/hello"), self.fetch("/missing")]
            assert [each.code for each in responses] == [200, 404]

        def test_stop_and_wait(self):
            self.http_client.fetch(self.get_url("/hello"), self.stop)
            assert self.wait().text == greeting

        def test_raise_error(self):
            with self.assertRaisesRegex(HTTPError, "404"):
                self.fetch("/missing", raise_error=True)

    run(Case).check("pass " * 5)


@on_both_transports
def test_the_order_of_phases_with_a_lifespan(transport):
    events = []

    @asynccontextmanager
    async def lifespan(app):
        events.append("startup")
        yield {"pool": "open"}
        events.append("shutdown")

    class Case(AsyncHTTPTestCase, transport=transport):
        async def get_app(self):
            await anyio.lowlevel.checkpoint()
            self.addCleanup(events.append, "get_app's cleanup")
            routes = [Route("/", lambda request: JSONResponse(request.state.pool))]
            return Starlette(routes=routes, lifespan=lifespan)

        def note(self, phase):
            events.append(f"{phase} {self.fetch('/').json}")

        def setUp(self):
            super().setUp()
            self.note("setUp")
            self.addCleanup(self.note, "cleanup")

        def tearDown(self):
            super().tearDown()
            self.note("tearDown")

        def test(self):
            self.note("test")

    run(Case).check("pass")
    phases = [f"{phase} open" for phase in ("setUp", "test", "tearDown", "cleanup")]
    assert events == ["startup", *phases, "shutdown", "get_app's cleanup"]

    class Without(Case):
        setUp = tearDown = lambda self: None

        def get_httpserver_options(self):
            return {"lifespan": "off"}

        def test(self):
            AsyncHTTPTestCase.setUp(self)

    events.clear()
    run(Without).check("pass")
    assert events == ["get_app's cleanup"]


def test_the_port_is_bound_once_and_known_in_get_app():
    ports = []

    class Case(AsyncHTTPTestCase):
        def get_app(self):
            ports.append(self.get_http_port())
            self.early_url = self.get_url("/a")
            with socket.socket() as rival, self.assertRaises(OSError):
                rival.bind(("127.0.0.1", ports[0]))
            return mirror

        def test(self):
            assert self.http_server.port == self.get_http_port() == ports[0]
            assert self.early_url == f"http://127.0.0.1:{ports[0]}/a"
            assert self.fetch(self.early_url).code == 200
            assert self.app is self.http_server.app is mirror

    run(Case).check("pass")
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", ports[0]))


def test_a_sync_get_app_runs_outside_the_loop():
    class Case(AsyncHTTPTestCase):
        def get_app(self):
            return self.io_loop.run_sync(lambda: asyncio.sleep(0, mirror))

        def test(self):
            assert self.fetch("/").code == 200

    run(Case).check("pass")


@on_both_transports
def test_overrides_of_the_url_and_the_client_options(transport):
    class Case(AsyncHTTPTestCase, transport=transport):
        def get_app(self):
            return mirror

        def get_url(self, path):
            return super().get_url(f"/api{path}")

        def get_http_client_options(self):
            return {"headers": {"X-User": "admin"}}

        def test(self):
            assert self.fetch("/items").text == "/api/items admin"

    run(Case).check("pass")


def test_overrides_of_the_server_and_the_client():
    class Case(AsyncHTTPTestCase):
        def get_app(self):
            return mirror

        def get_http_server(self):
            return TestServer(self.app, host="localhost", tls=True)

        def get_http_client(self):
            return AsyncTestClient(self.http_server, headers={"X-User": "own"})

        def test(self):
            assert self.get_url("/") == f"https://localhost:{self.get_http_port()}/"
            assert self.fetch("/").text == "/ own"

    run(Case).check("pass")


def test_tornado_habits():
    class Options(AsyncHTTPTestCase):
        def get_app(self):
            return MAKERS["tornado"](Probe())

        def get_httpserver_options(self):
            return {"xheaders": True}

        def test(self):
            assert self.fetch("/hello", headers={"X-Scheme": "https"}).text == "hello over https"

    class OwnServer(Options):
        def get_http_server(self):
            return tornado.httpserver.HTTPServer(self.app, xheaders=True)

    class Callback(AsyncHTTPTestCase):
        app_kind = "tornado"

        def get_app(self):
            def callback(request):
                line = tornado.httputil.ResponseStartLine("HTTP/1.1", 204, "No Content")
                request.connection.write_headers(line, tornado.httputil.HTTPHeaders())
                request.connection.finish()

            return callback

        def get_httpserver_options(self):
            return {"ssl_options": True}

        def test(self):
            assert (self.get_protocol(), self.fetch("/").code) == ("https", 204)

    run(Options, OwnServer, Callback).check("pass pass pass")


def test_proxy_variables_are_ignored(monkeypatch):
    class Case(AsyncHTTPTestCase):
        def get_app(self):
            return plain_asgi

        async def test(self):
            proxy = await self.enterAsyncContext(TestServer(mirror))
            for name in ("http_proxy", "HTTP_PROXY", "all_proxy", "ALL_PROXY"):
                monkeypatch.setenv(name, proxy.make_url())
            assert (await self.fetch("/")).text == "plain"

    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    run(Case).check("pass")


def test_https_is_verified_and_the_ca_serves_other_clients():
    class Case(AsyncHTTPSTestCase):
        def get_app(self):
            return plain_asgi

        async def test_another_client(self):
            context = ssl.create_default_context(cafile=self.http_server.ca_file)
            context.verify_flags |= ssl.VERIFY_X509_STRICT
            async with httpx.AsyncClient(verify=context, trust_env=False, timeout=30) as client:
                assert (await client.get(self.get_url("/"))).text == "plain"

        async def test_a_stranger_is_refused(self):
            assert self.http_server.client_ssl_context.check_hostname
            stranger = await self.enterAsyncContext(TestServer(plain_asgi, tls=own_context()))
            with self.assertRaises(ssl.SSLCertVerificationError):
                await self.fetch(stranger.make_url("/"))

    run(Case).check("pass pass")


def own_context():
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    trustme.CA().issue_cert("127.0.0.1").configure_cert(context)
    return context


def test_get_ssl_options_replaces_the_certificate():
    class Case(AsyncHTTPSTestCase):
        def get_app(self):
            return plain_asgi

        def get_ssl_options(self):
            return own_context()

        async def test(self):
            assert (await self.fetch("/")).text == "plain"
            generated = ssl.create_default_context(cafile=self.http_server.ca_file)
            with self.assertRaises(ssl.SSLCertVerificationError):
                await asyncio.open_connection("127.0.0.1", self.get_http_port(), ssl=generated)

    run(Case).check("pass")


@pytest.mark.parametrize("other", [LogTrapTestCase, testtools.TestCase])
def test_it_mixes_with_other_bases(other):
    class Case(AsyncHTTPTestCase, other):
        def get_app(self):
            return plain_asgi

        def test(self):
            assert self.fetch("/").text == "plain"

    result = unittest.TestResult()
    Case("test").run(result)
    assert (result.testsRun, result.errors, result.failures) == (1, [], [])


@pytest.mark.slow
def test_both_uses_of_fetch_type_check(tmp_path):
    (tmp_path / "typed.py").write_text("""
import asyncio
from typing import assert_type
from asynctest_kit import AsyncHTTPTestCase, Response

class Case(AsyncHTTPTestCase):
    async def get_app(self) -> object: ...

    def test_sync(self) -> None:
        response: Response = self.fetch("/", method="POST", json=1)
        assert_type(self.fetch("/").code + self.http_server.port, int)

    async def test_async(self) -> None:
        assert_type(await self.fetch("/"), Response)
        assert_type(await asyncio.create_task(self.fetch("/")), Response)
        await self.fetch("/", metod="GET")  # type: ignore[call-arg]
""")
    pytest.importorskip("mypy")
    flags = ("--strict", "--follow-imports=silent", "--cache-dir", tmp_path / "cache")
    done = python("-m", "mypy", *flags, tmp_path / "typed.py")
    assert done.returncode == 0, done.stdout


@on_both_transports
def test_a_mocked_sleep_is_left_to_the_test(transport):
    class Case(AsyncHTTPTestCase, transport=transport):
        def get_app(self):
            self.sleep = self.enterContext(mock.patch("asyncio.sleep"))
            self.addCleanup(self.sleep.assert_not_called)
            return mirror

        def test(self):
            assert self.fetch("/").code == 200

    run(Case).check("pass")


@pytest.mark.parametrize(("kind", "backend", "transport"), ROUTES)
def test_mocked_clocks_are_left_to_the_test(kind, backend, transport):
    class Case(AsyncHTTPTestCase, backends=[backend], transport=transport):
        def get_app(self):
            return MAKERS[kind](Probe())

        def test(self):
            self.http_client.cookies["a"] = "1"
            with mock.patch("time.time") as wall, mock.patch("time.perf_counter") as counter:
                assert self.fetch("/hello").code == 200
                if kind != "wsgi":
                    with self.http_client.websocket("/socket") as socket:
                        socket.send_text("a")
                        assert socket.receive() == "A"
            assert wall.mock_calls + counter.mock_calls == []

    logging.disable(logging.INFO)  # a log record reads the clock, as it should
    try:
        run(Case).check("pass")
    finally:
        logging.disable(logging.NOTSET)


@on_both_transports
def test_one_test_may_ask_for_app_errors(transport):
    class Case(AsyncHTTPTestCase, transport=transport):
        def get_app(self):
            return MAKERS["asgi"](Probe())

        async def test_1(self):
            assert (await self.fetch("/boom")).code == 500

        @gen_test(raise_app_errors=True)
        async def test_2(self):
            await self.fetch("/boom")

    run(Case).check("pass error", "Boom: early")
