"""The frameworks that catch exceptions themselves, and those that the kit can't hear."""

import sys
import types
import warnings

import pytest

from asynctest_kit import AsyncTestCase, HTTPError, TestClient, WebSocketClosed, WebSocketRefused
from asynctest_kit.apps import framework
from asynctest_kit.frameworks import known
from tests.http.support import body, sending, start
from tests.inner import python, run
from tests.servers.apps import MAKERS, Boom, Probe

on_both_transports = pytest.mark.parametrize("transport", ["memory", "socket"])


def view(name, deliberate):
    """Each app has /boom, /mapped (whose error its own handler turns into 409) and /deliberate."""
    raise {"boom": Boom("view"), "mapped": KeyError(name), "deliberate": deliberate}[name]


def quart_app():
    import quart
    from werkzeug.exceptions import InternalServerError

    app = quart.Quart("quart")

    @app.get("/<name>")
    async def page(name):
        view(name, InternalServerError())

    @app.post("/later")
    async def later():
        async def work():
            raise Boom("later")

        app.add_background_task(work)
        return ""

    @app.websocket("/")
    async def socket():
        await quart.websocket.accept()
        raise Boom("socket")

    @app.errorhandler(KeyError)
    async def mapped(error):
        return "", 409

    return app


def litestar_app():
    import litestar
    from litestar.exceptions import InternalServerException

    @litestar.get("/{name:str}")
    async def page(request: litestar.Request) -> None:
        view(request.path_params["name"], InternalServerException())

    @litestar.websocket("/")
    async def crash(socket: litestar.WebSocket) -> None:
        await socket.accept()
        raise Boom("socket")

    handlers = {KeyError: lambda request, error: litestar.Response("", status_code=409)}
    return litestar.Litestar([page, crash], exception_handlers=handlers, logging_config=None)


def sanic_app():
    import sanic

    sanic.Sanic.test_mode = True
    app = sanic.Sanic("sanic", configure_logging=False)

    @app.get("/<name>")
    async def page(request, name):
        view(name, sanic.ServerError())

    @app.websocket("/")
    async def crash(request, socket):
        raise Boom("socket")

    app.exception(KeyError)(lambda request, error: sanic.empty(409))
    return app


def fastapi_app():
    import fastapi

    app = fastapi.FastAPI()

    @app.get("/{name}")
    async def page(name):
        view(name, fastapi.HTTPException(500))

    @app.middleware("http")
    async def in_another_task(request, call_next):
        return await call_next(request)

    app.add_exception_handler(Exception, lambda request, error: fastapi.Response("sorry", 500))
    app.add_exception_handler(KeyError, lambda request, error: fastapi.Response("", 409))
    return app


def blacksheep_app():
    import blacksheep
    from blacksheep.exceptions import InternalServerError

    app = blacksheep.Application(router=blacksheep.Router())

    @app.router.get("/{name}")
    async def page(name: str):
        view(name, InternalServerError())

    @app.router.ws("/")
    async def crash(socket: blacksheep.WebSocket):
        await socket.accept()
        raise Boom("socket")

    @app.router.ws("/ws/{name}")
    async def sound(socket: blacksheep.WebSocket, name: str):
        if name == "refuse":
            raise blacksheep.exceptions.Unauthorized
        await socket.accept()
        try:
            await socket.receive_json()
        except ValueError:
            await socket.close(1003)

    @app.exception_handler(KeyError)
    async def mapped(app, request, error):
        return blacksheep.Response(409)

    return app


def bottle_app():
    import bottle

    app = bottle.Bottle()

    @app.get("/<name>")
    def page(name):
        try:
            view(name, bottle.HTTPError(500))
        except KeyError:
            return bottle.HTTPResponse(status=409)

    return app


def pyramid_app():
    from pyramid.config import Configurator
    from pyramid.httpexceptions import HTTPInternalServerError
    from pyramid.response import Response

    def page(request):
        view(request.matchdict["name"], HTTPInternalServerError())

    config = Configurator()
    config.add_route("page", "/{name}")
    config.add_view(page, route_name="page")
    config.add_exception_view(lambda request: Response(status=500), Exception)
    config.add_exception_view(lambda request: Response(status=409), KeyError)
    return config.make_wsgi_app()


def cherrypy_app():
    import cherrypy

    class Root:
        @cherrypy.expose
        def default(self, name):
            with cherrypy.HTTPError.handle(KeyError, 409):
                view(name, cherrypy.HTTPError(500))

    return cherrypy.Application(Root())


APPS = [
    *(quart_app, litestar_app, sanic_app, fastapi_app, blacksheep_app),
    *(bottle_app, pyramid_app, cherrypy_app),
]


@on_both_transports
@pytest.mark.parametrize("make_app", APPS)
def test_only_an_unhandled_exception_is_the_app_error(make_app, transport):
    with TestClient(make_app(), transport=transport) as client:
        responses = [client.get(path) for path in ("/boom", "/mapped", "/deliberate")]
        with pytest.raises(Boom, match="view"):
            client.get("/boom", raise_app_errors=True)
    assert [(each.code, repr(each.app_error)) for each in responses] == [
        *((500, "Boom('view')"), (409, "None"), (500, "None"))
    ]


@on_both_transports
@pytest.mark.parametrize("make_app", [quart_app, litestar_app, sanic_app, blacksheep_app])
def test_a_crash_in_a_websocket_is_not_lost(make_app, transport):
    with pytest.raises(Boom, match="socket"), TestClient(make_app(), transport=transport) as client:
        with client.websocket() as socket, pytest.raises(WebSocketClosed) as closed:
            socket.receive()
        if closed.value.__cause__:
            raise closed.value.__cause__


@on_both_transports
def test_the_ordinary_ends_of_a_websocket_in_blacksheep_are_no_errors(transport):
    with TestClient(blacksheep_app(), transport=transport, raise_app_errors=True) as client:
        with pytest.raises(WebSocketRefused), client.websocket("/ws/refuse"):
            pass
        with client.websocket("/ws/left"):
            pass
        with client.websocket("/ws/closed") as socket, pytest.raises(WebSocketClosed):
            socket.send_text("no JSON")
            socket.receive()
    assert (socket.close_code, socket.app_error) == (1003, None)


@on_both_transports
def test_a_task_of_sanic_that_its_handler_awaits_may_fail(transport):
    app = sanic_app()

    async def fail():
        raise Boom("handled")

    @app.post("/order")
    async def order(request):
        with pytest.raises(Boom):
            await app.add_task(fail())
        return sys.modules["sanic"].empty()

    with TestClient(app, transport=transport) as client:
        assert client.post("/order").code == 204


@on_both_transports
def test_an_error_in_a_background_task_of_quart_is_not_lost(transport):
    with pytest.raises(Boom, match="later"):
        TestClient(quart_app(), transport=transport).post("/later")


@pytest.mark.parametrize("make_app", [quart_app, sanic_app])
def test_what_needs_asyncio_is_skipped_on_trio(make_app):
    class Case(AsyncTestCase, backends=["trio"]):
        def test(self):
            TestClient(make_app()).get("/boom")

    run(Case).check("skip", "needs asyncio")


@on_both_transports
def test_a_500_without_a_known_exception_says_so(transport):
    client = TestClient(sending(start(500), body()), transport=transport, raise_app_errors=True)

    class Case(AsyncTestCase):
        def test(self):
            self.assertEqual(client.get("/page").code, 200)

    run(Case).check("fail", "/page gave a 500 with no known exception", "app_error is None")
    assert "no known exception" in repr(client.get())
    with pytest.raises(HTTPError, match="no known exception"):
        client.get().raise_for_status()


def test_a_hook_that_fails_warns_only_the_apps_of_its_framework(monkeypatch):
    def hook(module, listener):
        raise RuntimeError("no signals")

    class App:
        __module__ = "ancient.app"

        def __call__(self, environ, start_response):
            start_response("200 OK", [])
            return []

    monkeypatch.setitem(sys.modules, "ancient", types.SimpleNamespace(__version__="0.1"))
    monkeypatch.setitem(known._waiting, "ancient", hook)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            assert TestClient(sending(start(), body())).get().code == 200
        with pytest.warns(RuntimeWarning, match="ancient 0.1 is too old.*no signals"):
            assert TestClient(App()).get().code == 200
    finally:
        del known.failed_hooks["ancient"]


def test_a_hook_that_no_longer_fits_warns_and_leaves_the_app_alone():
    class Newer:
        def handle(self, context, error):
            return "handled"

    framework.before_each_call(Newer, "handle", lambda self, error: None)
    with pytest.warns(RuntimeWarning, match=r"Newer\.handle is not as the kit knows it"):
        assert Newer().handle("context", KeyError()) == "handled"


def test_a_framework_that_is_imported_between_two_requests_is_hooked(monkeypatch):
    hooked = []
    monkeypatch.setitem(known._waiting, "lazy", lambda module, listener: hooked.append(module))
    with TestClient(sending(start(), body())) as client:
        client.get()
        monkeypatch.setitem(sys.modules, "lazy", module := types.ModuleType("lazy"))
        client.get()
    assert hooked == [module]


@pytest.mark.parametrize(("kind", "version"), [("aiohttp", "3.8.6"), ("tornado", "6.3.3")])
def test_a_server_that_is_too_old_says_so(kind, version, monkeypatch):
    monkeypatch.setattr(framework, "version_of", lambda package: version)
    with pytest.warns(RuntimeWarning, match=f"{kind} {version} is too old.*pip install"):
        TestClient(MAKERS[kind](Probe())).get("/hello")


def test_a_reused_aiohttp_app_gets_advice():
    client = TestClient(MAKERS["aiohttp"](Probe()))
    client.get("/hello")
    with pytest.raises(RuntimeError, match="Make a new app in get_app"):
        client.get("/hello")


@pytest.mark.slow
def test_a_second_start_of_sanic_gets_advice():
    # In a process of its own, as Sanic rewrites its classes when it starts outside its test mode.
    code = """if True:
        import sanic, unittest
        from asynctest_kit import AsyncHTTPTestCase

        def make(name):
            app = sanic.Sanic(name, configure_logging=False)
            app.get("/", name="home")(lambda request: sanic.text("hi"))
            return app

        first = make("first")
        apps = iter([lambda: first, lambda: first, lambda: make("second"), lambda: make("first")])

        class Case(AsyncHTTPTestCase):
            def get_app(self):
                return next(apps)()

            def test_1(self):
                self.assertEqual(self.fetch("/").text, "hi")

            test_2 = test_3 = test_4 = test_1

        unittest.main()
    """
    output = python("-c", code).stdout
    assert "errors=3" in output and output.count("Sanic.test_mode = True") == 3, output
