"""What a broken HTTP test reports."""

import asyncio
import socket
import time
import urllib.request

import anyio
import falcon.asgi
import pytest
import tornado.web
from aiohttp import web
from starlette.applications import Starlette
from starlette.routing import Route

from asynctest_kit import AsyncHTTPSTestCase, AsyncHTTPTestCase, TestServer, gen_test
from asynctest_kit.backends.flag import Flag
from tests.http_cases.test_cases import ROUTES, on_both_transports
from tests.inner import run
from tests.servers.apps import (
    ASYNC_PAIRS,
    BACKENDS,
    MAKERS,
    PAIRS,
    Boom,
    Probe,
    explode,
    failing_in,
    plain_asgi,
)

everywhere = pytest.mark.parametrize(("kind", "backend", "transport"), ROUTES)
on_each_backend = pytest.mark.parametrize("backend", BACKENDS)


def serving(app, base=AsyncHTTPTestCase, **options):
    class Serving(base, **options):
        def get_app(self):
            return app

    return Serving


def fetching(app, **options):
    class Fetching(serving(app, **options)):
        def test(self):
            self.fetch("/")

    return Fetching


@everywhere
def test_an_app_error_is_shown_raised_or_lost(kind, backend, transport):
    class Case(AsyncHTTPTestCase, backends=[backend], transport=transport):
        def get_app(self):
            return MAKERS[kind](Probe())

    class Expected(Case):
        def test(self):
            response = self.fetch("/boom")
            assert (response.code, type(response.app_error)) == (500, Boom)

    class Unexpected(Case):
        def test(self):
            self.assertEqual(self.fetch("/boom").code, 200)

    class Raised(Case, raise_app_errors=True):
        async def test(self):
            with self.assertRaisesRegex(Boom, "early"):
                await self.http_client.get("/boom")
            assert (await self.fetch("/boom", raise_app_errors=False)).code == 500

    class Hidden(Case):
        def test(self):
            assert self.fetch("/late").text == "done"

    run(Expected, Raised).check("pass pass")
    run(Unexpected).check("fail", "500 != 200", "The app raised", "in explode", "Boom: early")
    run(Hidden).check("error", "Boom: late", "no response reveals it")


@everywhere
@pytest.mark.slow
def test_a_handler_that_hangs_is_shown(app, backend, transport):
    class Case(serving(app), backends=[backend], transport=transport):
        def test(self):
            self.fetch("/hang", timeout=0.5)

    run(Case).check("fail", "/hang timed out after 0.5 seconds", "hang\n")


@on_each_backend
@on_both_transports
@pytest.mark.parametrize("phase", ["startup", "shutdown"])
def test_a_failed_lifespan_gives_the_apps_error(backend, transport, phase):
    case = fetching(failing_in(phase), backends=[backend], transport=transport)
    assert "asynctest_kit/" not in run(case).check("error", f"Boom: {phase}").report


@on_each_backend
def test_a_startup_that_hangs_is_shown(backend):
    async def waits_for_a_database(scope, receive, send):
        await anyio.sleep_forever()

    case = fetching(waits_for_a_database, backends=[backend], timeout=0.3)
    run(case).check("fail", "lifespan startup timed out after 0.3", "waits_for_a_database")


@on_each_backend
def test_a_handler_that_blocks_the_loop_is_interrupted(backend):
    async def sleeps(scope, receive, send):
        assert scope["type"] == "http"
        time.sleep(60)

    class Case(serving(sleeps), backends=[backend]):
        @gen_test(timeout=0.3)
        async def test(self):
            await self.fetch("/")

    run(Case).check("fail", "timed out", "time.sleep(60)")


@on_each_backend
def test_a_blocking_client_in_a_sync_test_is_explained(backend):
    class Case(serving(plain_asgi), backends=[backend], timeout=0.5):
        def test(self):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(self.get_url("/"))

    run(Case).check("fail", "A blocking request timed out after 0.5", "to_thread", "build_opener")


def test_slow_sync_code_with_no_client_waiting_is_left_alone():
    class Case(serving(plain_asgi), timeout=0.5):
        def test(self):
            time.sleep(0.8)
            assert self.fetch("/", timeout=30).code == 200

    run(Case).check("pass")


@pytest.mark.parametrize(("kind", "backend"), PAIRS)
@pytest.mark.parametrize("base", [AsyncHTTPTestCase, AsyncHTTPSTestCase])
def test_teardown_does_not_wait_for_open_connections(app, backend, base):
    left_open = []

    class Case(serving(app, base), backends=[backend]):
        async def test(self):
            left_open.append(socket.create_connection(("127.0.0.1", self.get_http_port())))
            left_open.append(stream := self.http_client.stream("GET", "/endless"))
            assert (await stream.__aenter__()).code == 200

    run(Case).check("pass")
    with left_open[0] as silent:
        silent.settimeout(30)
        while silent.recv(1000):  # at most a TLS alert, then the end
            pass


def test_a_fetch_that_is_not_awaited_fails():
    class Case(serving(plain_asgi)):
        async def test(self):
            self.fetch("/forgotten")

    run(Case).check("error", "fetch('/forgotten')", "never awaited")


def test_a_failed_assertion_in_a_callback_comes_out_of_wait():
    class Case(serving(plain_asgi)):
        def test(self):
            self.http_client.fetch("/", lambda response: self.assertEqual(response.code, 404))
            self.wait()

    run(Case).check("fail", "200 != 404")


@pytest.mark.parametrize("scope", ["test", "class"])
@pytest.mark.parametrize(
    ("make", "transport", "reason"),
    [
        (MAKERS["tornado"], "socket", "A Tornado app needs asyncio"),
        (MAKERS["aiohttp"], "socket", "An aiohttp app needs asyncio"),
        (lambda probe: falcon.asgi.App(), "socket", "A Falcon ASGI app needs asyncio"),
        (lambda probe: falcon.asgi.App(), "memory", "A Falcon ASGI app needs asyncio"),
    ],
)
def test_an_app_that_needs_asyncio_is_skipped_on_trio(make, transport, reason, scope):
    class Case(AsyncHTTPTestCase, backends=BACKENDS, transport=transport, loop_scope=scope):
        def get_app(self):
            return make(Probe())

        def test_a(self):
            assert self.fetch("/missing").code == 404

        test_b = test_a

    result = run(Case).check("pass skip pass " * 2, reason)
    assert result.names[1] == "test_a[trio]"


@pytest.mark.parametrize(
    ("app", "options", "message"),
    [
        (None, {}, "Is a `return` missing? Accepted kinds: an ASGI app"),
        ("shop:app", {"transport": "memory"}, "Import the app"),
        (MAKERS["tornado"](Probe()), {"transport": "memory"}, "Only ASGI and WSGI apps run in"),
    ],
)
def test_an_app_that_cannot_be_served_is_explained(app, options, message):
    run(fetching(app, **options)).check("error", message)


@pytest.mark.parametrize(
    ("name", "override", "message"),
    [
        ("get_app", AsyncHTTPTestCase.get_app, "must override get_app()"),
        ("setUp", lambda self: None, "must call super().setUp()"),
        ("get_http_client", lambda self: object(), "must return an AsyncTestClient"),
        ("get_http_server", lambda self: None, "get_http_server() returned None"),
        ("get_httpserver_options", lambda self: None, "get_httpserver_options() must return a"),
        ("get_httpserver_options", lambda self: {"xheader": 1}, "['xheader'] do not apply"),
        ("get_ssl_options", lambda self: None, "get_ssl_options() returned None"),
        ("get_httpserver_options", lambda self: {"lifespan": False}, "must be 'auto' or 'off'"),
        (
            "get_http_server",
            lambda self: TestServer(self.app, port=self.get_http_port()),
            "Leave out its host, port and sock",
        ),
    ],
)
def test_a_bad_override_is_explained_and_leaks_nothing(name, override, message):
    case = fetching(plain_asgi, base=AsyncHTTPSTestCase, check_leaks=True)
    setattr(case, name, override)
    run(case).check("error", message)


def test_memory_has_no_server_and_says_so():
    class Case(serving(plain_asgi), transport="memory"):
        def test_port(self):
            self.get_http_port()

        def test_server(self):
            self.http_server.make_url("/")

        def test_simulation(self):
            assert self.fetch("/", host="shop.test").url == "http://shop.test/"

    run(Case).check("error error pass", "get_http_port() needs a live", "http_server needs a live")


def raising(kind, error):
    async def handler(*arguments):
        raise error

    def wsgi(environ, start_response):
        raise error

    if kind == "tornado":
        page = type("Page", (tornado.web.RequestHandler,), {"get": handler})
        return tornado.web.Application([("/", page)])
    if kind == "aiohttp":
        app = web.Application()
        app.router.add_get("/", handler)
        return app
    return wsgi if kind == "wsgi" else Starlette(routes=[Route("/", handler)])


@pytest.mark.parametrize(("kind", "backend"), PAIRS)
@pytest.mark.parametrize("error", [SystemExit, asyncio.CancelledError, pytest.fail.Exception])
def test_an_error_that_is_no_exception_is_shown_at_once(kind, backend, error):
    class Case(serving(raising(kind, error("out of the ordinary"))), backends=[backend]):
        def test(self):
            self.fetch("/", raise_error=True)

    result = run(Case)
    assert set(result.outcomes) == {"error"}
    assert "out of the ordinary" in result.report
    assert "timed out" not in result.report


@pytest.mark.parametrize(("kind", "backend"), [p for p in PAIRS if p[0] in ("asgi", "wsgi")])
def test_no_500_hides_a_pytest_fail(kind, backend):
    app = raising(kind, pytest.fail.Exception("wrong token"))
    run(fetching(app, backends=[backend])).check("error", "wrong token")


@on_each_backend
def test_a_lifespan_that_crashes_during_the_test_fails_it(backend):
    crash, crashed = Flag(), Flag()

    async def app(scope, receive, send):
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await crash.wait()
        crashed.set()
        explode("in the background")

    class Case(serving(app), backends=[backend]):
        async def test(self):
            crash.set()
            await crashed.wait()

    run(Case).check("error", "Boom: in the background", "the app's lifespan")


@pytest.mark.parametrize(("kind", "backend"), ASYNC_PAIRS)
def test_ctrl_c_in_a_handler_stops_the_run_and_the_server(kind, backend):
    servers = []

    class Case(serving(raising(kind, KeyboardInterrupt())), backends=[backend]):
        def test(self):
            servers.append(self.http_server)
            self.fetch("/")

    with pytest.raises(KeyboardInterrupt):
        run(Case)
    assert not servers[0].started


@pytest.mark.parametrize("error", [ValueError("HTTP only, not lifespan"), KeyError("path")])
def test_a_failure_mentions_the_lifespan_unless_the_app_refused_it_on_purpose(error):
    async def app(scope, receive, send):
        raise error

    class Case(AsyncHTTPTestCase):
        def get_app(self):
            return app

        def test(self):
            self.fail("for another reason")

    report = run(Case).check("fail").report
    assert ("no lifespan support" in report) == isinstance(error, KeyError)
