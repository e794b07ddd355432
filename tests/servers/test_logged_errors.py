"""Errors that a library catches and only logs, and those that middleware takes after all."""

import anyio
import flask
import pytest

from asynctest_kit import AsyncHTTPTestCase, AsyncTestClient, TestClient
from tests.http.support import body, http_only, start
from tests.inner import run
from tests.servers.apps import BACKENDS, Boom, explode

on_both_transports = pytest.mark.parametrize("transport", ["memory", "socket"])


def case_of(app, test, **options):
    class Case(AsyncHTTPTestCase, **options):
        def get_app(self):
            return app

        def test(self):
            test(self.http_client)

    return Case


def read_page(client):
    with client.stream("GET", "/") as response:
        response.read()


def socketio_app(kind, on_disconnect):
    socketio = pytest.importorskip("socketio")
    server = socketio.AsyncServer(async_mode=kind)
    server.on("disconnect", on_disconnect)
    if kind == "asgi":
        return socketio.ASGIApp(server)
    app = pytest.importorskip("aiohttp.web").Application()
    server.attach(app)
    return app


def join_and_leave(client):
    with client.websocket("/socket.io/?EIO=4&transport=websocket") as socket:
        assert socket.receive_text().startswith("0")
        socket.send_text("40")
        assert socket.receive_text().startswith("40")


@pytest.mark.parametrize("kind", ["asgi", "aiohttp"])
def test_a_disconnect_handler_of_socketio(kind):
    broken = socketio_app(kind, lambda sid, reason: explode("goodbye"))
    sound = socketio_app(kind, lambda sid, reason: None)
    cases = case_of(broken, join_and_leave), case_of(sound, join_and_leave)
    run(*cases).check("error pass", "goodbye")


@on_both_transports
def test_the_cleanup_of_a_generator_under_sse_starlette(transport):
    sse = pytest.importorskip("sse_starlette", minversion="4")

    async def events():
        try:
            while True:
                yield "tick"
        finally:
            explode("cleanup")

    def read_one(client):
        with client.stream("GET", "/") as response:
            next(response.events())

    app = http_only(sse.EventSourceResponse(events()))
    run(case_of(app, read_one, transport=transport)).check("error", "cleanup")


@on_both_transports
def test_an_event_listener_of_litestar(transport):
    litestar = pytest.importorskip("litestar")

    @litestar.events.listener("ordered")
    async def mail() -> None:
        explode("no mail")

    @litestar.get("/")
    async def order(request: litestar.Request) -> None:
        request.app.emit("ordered")

    app = litestar.Litestar([order], listeners=[mail], logging_config=None)
    run(case_of(app, read_page, transport=transport)).check("error", "Boom: no mail")


@on_both_transports
def test_response_middleware_of_sanic(transport):
    sanic = pytest.importorskip("sanic")
    sanic.Sanic.test_mode = True
    app = sanic.Sanic("headers", configure_logging=False)
    app.get("/")(lambda request: sanic.text("ok"))
    app.on_response(lambda request, response: explode("no header"))
    run(case_of(app, read_page, transport=transport)).check("error", "Boom: no header")


def test_a_background_task_that_quart_begins_at_start_up():
    app = pytest.importorskip("quart").Quart("warm")

    @app.before_serving
    async def warm_up():
        app.add_background_task(explode, "cold")

    run(case_of(app, read_page)).check("error", "Boom: cold")


@on_both_transports
@pytest.mark.parametrize("kind", ["AsyncApp", "FlaskApp"])
def test_connexion(kind, transport):
    app = getattr(pytest.importorskip("connexion"), kind)(__name__)

    def crash():
        explode("view")

    app.add_api(
        {
            "openapi": "3.0.0",
            "info": {"title": "shop", "version": "1"},
            "paths": {
                "/": {"get": {"operationId": "x", "responses": {"200": {"description": ""}}}}
            },
        },
        resolver=lambda name: crash,
    )
    with TestClient(app, transport=transport) as client:
        responses = [client.get("/"), client.get("/missing")]
    assert [(each.code, repr(each.app_error)) for each in responses] == [
        *((500, "Boom('view')"), (404, "None"))
    ]


@on_both_transports
@pytest.mark.parametrize(("status", "error"), [("409 Conflict", type(None)), ("500 Oops", Boom)])
def test_an_error_that_flask_passes_on_to_middleware(status, error, transport):
    app = flask.Flask("inner")
    app.testing = True
    app.get("/")(lambda: explode("view"))

    def middleware(environ, start_response):
        try:
            return app(environ, start_response)
        except Boom:
            start_response(status, [])
            return []

    assert type(TestClient(middleware, transport=transport).get("/").app_error) is error
    assert type(TestClient(app, transport=transport).get("/").app_error) is Boom


@pytest.mark.parametrize("backend", BACKENDS)
@on_both_transports
async def test_a_second_response_to_a_client_that_has_left_is_dropped(transport, backend):
    ended = anyio.Event()

    @http_only
    async def app(scope, receive, send):
        await send(start())
        await send({**body(b"x"), "more_body": True})
        while (await receive())["type"] != "http.disconnect":
            pass
        await send(start())
        await send(body())
        ended.set()

    async with AsyncTestClient(app, transport=transport) as client:
        async with client.stream("GET", "/") as response:
            assert await anext(response.chunks()) == b"x"
    assert ended.is_set()
