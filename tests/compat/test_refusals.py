"""Wrong use and odd apps. Where the peer has the same rule, its own helpers face the test too."""

import asyncio
import contextlib
import socket

import aiohttp.web
import falcon
import falcon.asgi
import falcon.testing
import flask
import flask.sessions
import flask.testing
import pytest
from werkzeug.test import ClientRedirectError

from asynctest_kit.compat import aiohttp as kit_aiohttp
from asynctest_kit.compat import falcon as kit_falcon
from asynctest_kit.compat import flask as kit_flask

either_falcon = pytest.mark.parametrize("testing", [kit_falcon, falcon.testing], ids=["kit", "own"])
either_flask = pytest.mark.parametrize("testing", [kit_flask, flask.testing], ids=["kit", "own"])
ACCEPT, SEND = {"type": "websocket.accept"}, {"type": "websocket.send", "text": "hi"}


@either_falcon
def test_falcon_refuses_bad_arguments(testing):
    with pytest.raises(ValueError):
        testing.create_scope(scheme="gopher")
    with pytest.raises(ValueError):
        testing.SimpleTestResource(body="a", json={})


@either_falcon
def test_falcon_takes_a_query_in_the_path_or_as_text(testing):
    app, resource = falcon.App(), testing.SimpleTestResource()
    app.add_route("/", resource)
    for path, keywords in ("/?a=1", {}), ("/", {"query_string": "a=1"}):
        testing.simulate_get(app, path, **keywords)
        assert resource.captured_req.params == {"a": "1"}


@either_falcon
def test_falcons_async_hook_for_defaults(testing):
    class Resource:
        _default_status, _default_body, _default_headers = 201, "made", None

        @falcon.before(testing.set_resp_defaults_async)
        async def on_get(self, req, resp):
            resp.set_cookie("drink", "tea")

    app = falcon.asgi.App()
    app.add_route("/", Resource())
    result = testing.simulate_get(app, "/")
    assert (result.status_code, result.text, result.cookies["drink"].value) == (201, "made", "tea")


@either_falcon
def test_falcons_collector_ignores_what_follows_the_body(testing):
    collector = testing.ASGIResponseEventCollector()
    for chunk in b"last", b"surplus":
        asyncio.run(collector({"type": "http.response.body", "body": chunk}))
    assert collector.body_chunks == [b"last"]
    assert list(testing.closed_wsgi_iterable([b"no", b"close"])) == [b"no", b"close"]


@either_falcon
@pytest.mark.parametrize(
    "steps",
    [[ACCEPT], ["receive", SEND], ["receive", "the client sends"], ["receive", ACCEPT, ACCEPT]],
    ids=["before connect", "before accept", "client too soon", "accept twice"],
)
def test_falcons_websocket_refuses_events_out_of_turn(testing, steps):
    async def main():
        ws = testing.ASGIWebSocketSimulator()
        actions = {"receive": ws._emit, "the client sends": lambda: ws.send_text("hi")}
        for index, step in enumerate(steps, 1):
            refused = pytest.raises((falcon.OperationNotAllowed, AssertionError))
            with refused if index == len(steps) else contextlib.nullcontext():
                await (actions[step]() if isinstance(step, str) else ws._collect(step))

    asyncio.run(main())


@either_falcon
def test_falcons_websocket_tells_of_a_disconnect_once(testing):
    async def main():
        ws = testing.ASGIWebSocketSimulator()
        await ws._emit()
        await ws._collect(ACCEPT)
        await ws.close(1001)
        assert (await ws._emit())["code"] == 1001
        with pytest.raises(falcon.OperationNotAllowed):
            await ws._emit()

    asyncio.run(main())


@pytest.fixture
def app():
    app = flask.Flask(__name__)
    app.get("/nowhere", endpoint="nowhere")(lambda: ("", 302))
    app.get("/out", endpoint="out")(lambda: flask.redirect("/where"))
    app.get("/where", endpoint="where")(lambda: flask.request.script_root or "no root")
    app.get("/crumb", endpoint="crumb")(lambda: ("", {"Set-Cookie": "no value"}))
    app.get("/pieces", endpoint="pieces")(lambda: iter(["a", "b", "c"]))
    return app


def test_flask_cannot_follow_a_redirect_with_no_location(app):
    with pytest.raises(ClientRedirectError, match="no Location"):
        kit_flask.FlaskClient(app).get("/nowhere", follow_redirects=True)


@either_flask
def test_flask_follows_a_redirect_out_of_the_script_root(app, testing):
    client = testing.FlaskClient(app)
    assert client.get("/out", "http://localhost/shop", follow_redirects=True).text == "no root"
    assert repr(client) == f"<FlaskClient {app!r}>"
    assert testing.EnvironBuilder(app, base_url="https://a.test/b").base_url == "https://a.test/b/"


def test_flask_stores_no_cookie_that_a_browser_would_ignore(app):
    client = kit_flask.FlaskClient(app)
    client.get("/crumb")
    assert client.get_cookie("no value") is None


@either_flask
def test_flask_gives_a_streamed_body_piece_by_piece(app, testing):
    assert list(testing.FlaskClient(app).get("/pieces").iter_encoded()) == [b"a", b"b", b"c"]


@either_flask
def test_flask_sessions_that_cannot_be_opened(app, testing):
    class Refusing(flask.sessions.SessionInterface):
        def open_session(self, app, request):
            return None

    app.session_interface = Refusing()
    with pytest.raises(RuntimeError, match="did not open a session"):
        testing.FlaskClient(app).session_transaction().__enter__()


def test_flask_keeps_a_response_class_that_is_a_test_response_already(app):
    class Own(kit_flask.TestResponse):
        pass

    assert type(kit_flask.FlaskClient(app, Own).get("/where")) is Own


def test_aiohttp_on_a_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError, match="in use"):
        kit_aiohttp.get_port_socket(*taken.getsockname(), socket.AF_INET)


def test_an_aiohttp_server_that_cannot_start_closes_its_socket():
    def datagram_socket(host, port, family):
        made.append(socket.socket(family, socket.SOCK_DGRAM))
        return made[0]

    async def main():
        server = kit_aiohttp.TestServer(aiohttp.web.Application(), socket_factory=datagram_socket)
        with pytest.raises(AssertionError, match="no handler, as it is not running"):
            _ = server.handler
        client = kit_aiohttp.TestClient(server)
        assert client.host == "127.0.0.1"
        with pytest.raises(ValueError, match="Stream Socket"):
            await client.__aenter__()

    made = []
    asyncio.run(main())
    assert made[0].fileno() == -1


@either_flask
def test_flask_does_not_save_a_null_session(app, testing):
    class Null(flask.sessions.SessionInterface):
        def open_session(self, app, request):
            return self.make_null_session(app)

        def save_session(self, app, session, response):
            pytest.fail("It was saved.")

    app.session_interface = Null()
    with testing.FlaskClient(app).session_transaction() as session:
        assert dict(session) == {}
