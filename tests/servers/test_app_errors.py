"""Where an app's exception goes when a live server runs the app, outside the kit's test cases."""

import asyncio
import subprocess
import sys

import aiohttp.web
import anyio
import falcon
import falcon.asgi
import httpx
import pytest
import tornado.web
import tornado.websocket
import tornado.wsgi

from asynctest_kit.apps.framework import is_older
from asynctest_kit.client.clients import AsyncTestClient
from asynctest_kit.http.errors import BrokenResponse
from asynctest_kit.servers.server import TestServer
from tests.inner import python
from tests.servers.apps import ASYNC_PAIRS, BACKENDS, MAKERS, PAIRS, Boom, explode

everywhere = pytest.mark.parametrize(("kind", "backend"), PAIRS)


@everywhere
@pytest.mark.parametrize("tls", [False, True])
async def test_the_500_carries_the_exception(app, backend, tls):
    async with TestServer(app, tls=tls) as server, AsyncTestClient(server) as client:
        response = await client.get("/boom")
        assert (response.code, repr(response.app_error)) == (500, "Boom('early')")
        assert (await client.get("/hello")).app_error is None
        assert (await client.get("/missing")).app_error is None


@everywhere
async def test_concurrent_requests_each_get_their_own_error(app, backend):
    outcomes = []

    async def get(path):
        outcomes.append((path, (await client.get(path)).app_error))

    async with TestServer(app) as server, AsyncTestClient(server) as client:
        async with anyio.create_task_group() as group:
            for path in ["/boom", "/hello"] * 10:
                group.start_soon(get, path)
    assert {(path, type(error)) for path, error in outcomes} == {
        ("/boom", Boom),
        ("/hello", type(None)),
    }
    assert len({id(error) for _, error in outcomes}) == 11


@everywhere
async def test_an_error_after_the_body_is_raised_when_the_server_closes(app, backend):
    with pytest.raises(Boom, match="late"):
        async with TestServer(app) as server, AsyncTestClient(server) as client:
            response = await client.get("/late")
    assert (response.text, response.app_error) == ("done", None)


@everywhere
async def test_another_client_just_gets_its_500(app, backend):
    async with TestServer(app) as server, httpx.AsyncClient(trust_env=False, timeout=30) as client:
        assert (await client.get(server.make_url("/boom"))).status_code == 500


@pytest.mark.parametrize("backend", BACKENDS)
async def test_a_failed_assertion_in_a_fake_upstream_is_never_swallowed(backend):
    def upstream(environ, start_response):
        raise AssertionError("wrong token")

    with pytest.raises(AssertionError, match="wrong token"):
        async with TestServer(upstream) as server, httpx.AsyncClient(trust_env=False) as client:
            await client.get(server.make_url("/"), timeout=30)


@pytest.mark.parametrize(("kind", "backend"), ASYNC_PAIRS)
async def test_a_crash_in_a_websocket_is_not_lost(app, probe, backend):
    with pytest.raises(Exception) as caught:
        async with TestServer(app) as server, AsyncTestClient(server) as client:
            async with client.websocket("/socket") as ws:
                await ws.send_text("boom")
                await probe.left.wait()
    assert Boom in (type(caught.value), type(caught.value.__cause__))


async def returns_early(scope, receive, send): ...


async def exits(scope, receive, send):
    sys.exit(3)


async def leaks_a_cancellation(scope, receive, send):
    raise asyncio.CancelledError


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("app", "expected"),
    [
        (returns_early, "without starting its response"),
        (exits, "SystemExit(3)"),
        (leaks_a_cancellation, "let a CancelledError escape"),
    ],
)
async def test_odd_endings_of_an_asgi_app_are_errors(app, backend, expected):
    async with TestServer(app, options={"lifespan": "off"}) as server:
        async with AsyncTestClient(server) as client:
            response = await client.get("/")
    assert response.code == 500
    assert expected in repr(response.app_error)


@pytest.mark.parametrize("asgi", [False, True])
async def test_falcon_catches_the_error_itself(asgi):
    class Handled(Exception):
        pass

    def fail(name):
        raise {"handled": Handled(), "http": falcon.HTTPConflict()}.get(name) or explode(name)

    def translate(req, resp, error, params):
        raise falcon.HTTPGone()

    def sink(req, resp):
        fail(req.path[1:])

    async def async_sink(req, resp):
        sink(req, resp)

    async def async_translate(req, resp, error, params):
        translate(req, resp, error, params)

    app = falcon.asgi.App() if asgi else falcon.App()
    app.add_sink(async_sink if asgi else sink)
    app.add_error_handler(Handled, async_translate if asgi else translate)
    async with TestServer(app) as server, AsyncTestClient(server) as client:
        responses = [await client.get(path) for path in ("/crash", "/handled", "/http")]
    assert [(each.code, repr(each.app_error)) for each in responses] == [
        (500, "Boom('crash')"),
        (410, "None"),
        (409, "None"),
    ]


def test_django_needs_no_lifespan_and_shows_its_errors():
    script = """
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from django.http import HttpResponse
from django.urls import path
from asynctest_kit import TestClient

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="test")
urlpatterns = [path("", lambda request: HttpResponse("hi")), path("boom", lambda request: 1 / 0)]
for app in (get_asgi_application(), get_wsgi_application()):
    for transport in ("socket", "memory"):
        with TestClient(app, transport=transport) as client:
            print(client.get("/").text, type(client.get("/boom").app_error).__name__)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "hi ZeroDivisionError\n" * 4, done.stderr


@pytest.mark.parametrize(("kind", "backend"), ASYNC_PAIRS)
async def test_a_handler_that_the_server_cancels_is_no_error(app, probe, backend):
    async with TestServer(app) as server, AsyncTestClient(server) as client:
        async with anyio.create_task_group() as group:
            group.start_soon(client.get, "/hang")
            await probe.entered.wait()
            group.cancel_scope.cancel()
    assert probe.left.is_set


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("ending", "cause"),
    [({"more_body": True}, "without completing its response"), ({}, "Content-Length")],
)
async def test_a_response_that_breaks_off_closes_its_connection(backend, ending, cause):
    async def app(scope, receive, send):
        assert scope["type"] == "http"
        headers = [(b"content-length", b"9")]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": b"short", **ending})

    async with TestServer(app) as server, AsyncTestClient(server) as client:
        with pytest.raises(ConnectionError, match=f"The app raised .*{cause}"):
            await client.get("/")


async def test_handlers_that_return_the_wrong_thing():
    async def asgi(scope, receive, send):
        return "a response"

    async def aiohttp_handler(request): ...

    for server, expected in [
        (TestServer(asgi), "an app returns None, not 'a response'"),
        (TestServer(aiohttp_handler, kind="aiohttp"), "returned None, not a response"),
    ]:
        async with AsyncTestClient(server) as client:
            assert expected in str((await client.get("/")).app_error)


async def test_several_hidden_errors_are_all_raised():
    with pytest.raises(ExceptionGroup) as caught:
        async with TestServer(MAKERS["asgi"](None)) as server, AsyncTestClient(server) as client:
            for _ in range(2):
                await client.get("/late")
    assert [type(each) for each in caught.value.exceptions] == [Boom, Boom]


@pytest.mark.skipif(is_older("tornado", "6.5"), reason="older versions let it pass")
async def test_tornado_takes_a_malformed_form_as_the_clients_fault():
    async with TestServer(MAKERS["tornado"](None)) as server, AsyncTestClient(server) as client:
        response = await client.post("/echo", body=b"x", content_type="multipart/form-data")
    assert (response.code, response.app_error) == (400, None)


def fails_at_once(environ, start_response):
    explode("early")


def fails_in_its_body(environ, start_response):
    start_response("200 OK", [])
    yield b"half"
    explode("late")


@pytest.mark.parametrize("wsgi", [fails_at_once, fails_in_its_body])
@pytest.mark.parametrize("as_fallback", [False, True])
async def test_an_error_in_tornados_wsgi_container_ends_the_request(wsgi, as_fallback):
    app = tornado.wsgi.WSGIContainer(wsgi)
    if as_fallback:
        app = tornado.web.Application([(".*", tornado.web.FallbackHandler, {"fallback": app})])
    async with TestServer(app) as server, AsyncTestClient(server) as client:
        with pytest.raises(BrokenResponse) as caught:
            await client.get("/")
    assert isinstance(caught.value.__cause__, Boom)


async def test_flasks_500_carries_its_exception_through_tornados_wsgi_container():
    app = tornado.wsgi.WSGIContainer(MAKERS["wsgi"](None))
    async with TestServer(app) as server, AsyncTestClient(server) as client:
        response = await client.get("/boom")
    assert (response.code, repr(response.app_error)) == (500, "Boom('early')")


async def test_an_error_while_tornado_streams_a_body_in_is_the_cause():
    @tornado.web.stream_request_body
    class Upload(tornado.web.RequestHandler):
        async def data_received(self, chunk):
            await asyncio.sleep(0)
            explode("early")

    server = TestServer(tornado.web.Application([("/", Upload)]))
    async with server, AsyncTestClient(server) as client:
        with pytest.raises(BrokenResponse) as caught:
            await client.post("/", body=b"x")
    assert isinstance(caught.value.__cause__, Boom)


async def test_an_error_in_tornados_error_page_is_not_lost():
    class Page(tornado.web.RequestHandler):
        def write_error(self, status_code, **kwargs):
            explode("late")

    server = TestServer(tornado.web.Application([("/", Page)]))
    with pytest.raises(Boom):
        async with server, AsyncTestClient(server) as client:
            assert (await client.get("/")).code == 405


async def test_a_connection_error_in_an_aiohttp_body_is_the_cause():
    async def from_upstream():
        yield b"half"
        raise ConnectionRefusedError("the upstream is down")

    async def handler(request):
        return aiohttp.web.Response(body=from_upstream())

    async with TestServer(handler, kind="aiohttp") as server, AsyncTestClient(server) as client:
        with pytest.raises(BrokenResponse, match="the upstream is down"):
            await client.get("/")


async def test_leaving_an_aiohttp_body_is_no_error_of_the_app():
    ended = asyncio.Event()

    async def endless():
        while True:
            yield b"more"
            await asyncio.sleep(0)

    async def handler(request):
        asyncio.current_task().add_done_callback(lambda _: ended.set())
        return aiohttp.web.Response(body=endless())

    async with TestServer(handler, kind="aiohttp") as server, AsyncTestClient(server) as client:
        async with client.stream("GET", "/") as stream:
            assert (await anext(stream.chunks())).startswith(b"more")
        await ended.wait()
    assert stream.app_error is None


@pytest.mark.parametrize("kind", [KeyError, ValueError])
async def test_an_error_as_a_tornado_websocket_closes_is_not_lost(kind):
    class Chat(tornado.websocket.WebSocketHandler):
        def on_close(self):
            raise kind("on the way out")

    server = TestServer(tornado.web.Application([("/", Chat)]))
    with pytest.raises(kind, match="on the way out"):
        async with server, AsyncTestClient(server) as client, client.websocket("/"):
            pass


def test_an_error_that_each_layer_of_django_meets_again_is_one_error(tmp_path):
    (tmp_path / "broken_urls.py").write_text("import no_such_views")
    script = """
from django.conf import settings
from django.core.asgi import get_asgi_application
from django.core.wsgi import get_wsgi_application
from asynctest_kit import TestClient

layers = ["django.middleware.security.SecurityMiddleware", "django.middleware.gzip.GZipMiddleware"]
settings.configure(ROOT_URLCONF="broken_urls", MIDDLEWARE=layers, ALLOWED_HOSTS=["*"])
for app in (get_asgi_application(), get_wsgi_application()):
    for transport in ("socket", "memory"):
        with TestClient(app, transport=transport) as client:
            response = client.get("/")
        print(response.code, response.app_error)
"""
    output = python("-c", script, PYTHONPATH=str(tmp_path)).stdout
    assert output == "500 No module named 'no_such_views'\n" * 4
