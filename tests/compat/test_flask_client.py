"""Responses, cookies, redirects, sessions and kept contexts."""

import dataclasses
import itertools
import threading
import time

import click
import flask
import flask.testing
import pytest
import werkzeug.test
from flask import g, request, session

from asynctest_kit.apps.framework import is_older
from asynctest_kit.compat.flask import FlaskClient, FlaskTestCase
from asynctest_kit.core.errors import DeadlineExceeded
from tests.inner import run

METHODS = ["GET", "POST"]


def make_app():
    app = flask.Flask(__name__)
    app.config.update(TESTING=True, SECRET_KEY="test")

    @app.route("/echo", methods=METHODS)
    @app.route("/deep/echo")
    def echo():
        g.visits = g.get("visits", 0) + 1
        cookie, body = request.headers.get("Cookie"), request.get_data(as_text=True)
        return {"method": request.method, "url": request.url, "cookie": cookie, "body": body}

    @app.route("/deep/set")
    def set_cookies():
        return "", [("Set-Cookie", header) for header in request.args.getlist("header")]

    @app.route("/go/<int:code>", methods=METHODS)
    def go(code):
        request.get_data()
        return flask.redirect(request.args.get("to", request.path), code)

    @app.route("/count")
    def count():
        session["count"] = session.get("count", 0) + 1
        return flask.redirect("/echo") if request.args else str(session["count"])

    @app.route("/crash")
    def crash():
        g.visits = 100
        raise KeyError("in the view")

    return app


@pytest.fixture
def app():
    return make_app()


@pytest.fixture(params=[FlaskClient, flask.testing.FlaskClient], ids=["kit", "flask"])
def either(request, app):
    """A test that takes this shows that the two clients agree."""
    app.test_client_class = request.param
    return app.test_client()


@pytest.fixture
def client(app):
    app.test_client_class = FlaskClient
    return app.test_client()


def test_the_client_has_every_attribute_of_flasks_and_none_of_its_classes(app, client):
    assert {name for name in dir(flask.testing.FlaskClient(app)) if name[0] != "_"} <= {
        *dir(client)
    }
    for cls in type(client).__mro__ + type(client.get("/echo")).__mro__:
        assert cls.__module__ not in ("flask.testing", "werkzeug.test")


def test_the_response_is_of_the_apps_class(either):
    response = either.post("/echo", data="é")
    assert isinstance(response, flask.Response)
    assert (response.status, response.mimetype) == ("200 OK", "application/json")
    assert response.json["body"] == response.get_json()["body"] == "é"
    assert response.text == response.get_data(as_text=True) == response.data.decode()
    assert (response.request.path, response.history) == ("/echo", ())


def test_a_body_is_produced_as_it_is_read_and_closed_when_asked(app, either):
    events = []

    @app.route("/stream")
    def stream():
        response = flask.Response(events.append(text) or text for text in ("", "a", "b"))
        response.call_on_close(lambda: events.append("closed"))
        return response

    with either.get("/stream") as response:
        assert (response.is_streamed, events) == (True, [""])
        assert (response.data, events) == (b"ab", ["", "a", "b"])
    assert events[3:] == ["closed"]
    assert not either.get("/stream", buffered=True).is_streamed
    assert events[4:] == ["", "a", "b", "closed"]


def test_a_dropped_stream_gives_up_its_context_at_once(app, either):
    @app.route("/stream")
    def stream():
        return flask.stream_with_context(request.path for _ in range(3))

    assert either.get("/stream").status_code == 200
    assert not flask.has_request_context()


@pytest.mark.parametrize(
    ("headers", "url", "sent"),
    [
        (["a=1; Path=/", "b=2"], "/deep/echo", "a=1; b=2"),
        (["a=1; Path=/", "b=2"], "/echo", "a=1"),
        (["a=1; Path=/ech"], "/echo", None),
        (["a=1; Secure", "b=2; Expires=Sat, 01 Jan 2000 00:00:00 GMT"], "/deep/echo", "a=1; b=2"),
        (["a=1", "b=2", "a=; Max-Age=0"], "/deep/echo", "b=2"),
        (["a=1", "a=; Expires=Thu, 01 Jan 1970 00:00:00 GMT"], "/deep/echo", None),
        (["a=1", "b=2; Domain=localhost"], "http://sub.localhost/deep/echo", "b=2"),
        (["a=1; Domain=other.test; Secure"], "http://other.test/deep/echo", "a=1"),
    ],
)
def test_which_cookies_go_back(either, headers, url, sent):
    either.get("/deep/set", query_string={"header": headers})
    assert either.get(url).json["cookie"] == sent


def test_the_cookie_accessors(either):
    either.set_cookie("a", "é; b", expires=2**31, secure=True, httponly=True, samesite="Lax")
    cookie = dataclasses.asdict(either.get_cookie("a"))
    assert cookie.pop("expires").timestamp() == 2**31
    assert list(cookie.values()) == [
        *("a", r'"\303\251\073 b"', "a", "é; b", None),
        *("localhost", True, "/", True, True, "Lax"),
    ]
    either.set_cookie("b", "2", domain="a.test", origin_only=False)
    assert either.get_cookie("b") is None
    assert either.get("http://sub.a.test/echo").json["cookie"] == "b=2"
    either.get_cookie("a").value = "forged"
    assert either.get("/echo").json["cookie"] == "a=forged"
    either.delete_cookie("a")
    assert either.get("/echo").json["cookie"] is None


def test_without_cookies_the_header_is_the_tests_own(app, either):
    client = app.test_client(use_cookies=False)
    assert [client.get("/count").text for _ in range(2)] == ["1", "1"]
    assert client.get("/echo", headers={"Cookie": "a=1"}).json["cookie"] == "a=1"
    with pytest.raises(TypeError, match="Cookies are disabled"):
        client.get_cookie("session")


def test_redirects_are_followed_with_their_history(either):
    assert either.get("/go/302?to=/echo").location == "/echo"
    response = either.post("/go/303?to=/go/301?to=/echo?a=1", data="x", follow_redirects=True)
    assert [response.json[key] for key in ("method", "body")] == ["GET", ""]
    assert response.request.url == "http://localhost/echo?a=1"
    assert [(old.status_code, len(old.history)) for old in response.history] == [(303, 0), (301, 1)]


def test_a_redirect_stays_under_the_mount_point(either):
    response = either.get("/go/302?to=/app/echo", "http://localhost/app", follow_redirects=True)
    assert (response.request.script_root, response.request.path) == ("/app", "/echo")


@pytest.mark.parametrize("code", [307, 308])
def test_a_body_is_sent_again_although_the_app_has_read_it(client, code):
    response = client.post(f"/go/{code}?to=/echo", data="again", follow_redirects=True)
    assert (response.json["method"], response.json["body"]) == ("POST", "again")


def test_redirects_that_cannot_be_followed(either):
    with pytest.raises(werkzeug.test.ClientRedirectError, match="Loop detected"):
        either.get("/go/302", follow_redirects=True)
    with pytest.raises(RuntimeError, match="external redirects"):
        either.get("/go/302?to=http://other.test/", follow_redirects=True)
    to_subdomain = "/go/302?to=http://a.localhost/echo"
    with pytest.raises(RuntimeError, match="subdomain redirects"):
        either.get(to_subdomain, follow_redirects=True)
    either.allow_subdomain_redirects = True
    assert either.get(to_subdomain, follow_redirects=True).json["url"] == "http://a.localhost/echo"


def test_a_chain_of_redirects_that_never_repeats_ends(app, client):
    app.add_url_rule("/<int:n>", "next", lambda n: flask.redirect(f"/{n + 1}"))
    with pytest.raises(werkzeug.test.ClientRedirectError, match="after 200 hops"):
        client.get("/0", follow_redirects=True)


def test_a_session_transaction_is_saved_unless_it_raises(either):
    with either.session_transaction() as opened:
        opened["count"] = 41
    with pytest.raises(KeyError), either.session_transaction() as opened:
        opened["count"] = 0
        raise KeyError
    assert either.get("/count").text == "42"
    with either.session_transaction() as opened:
        assert opened["count"] == 42


@pytest.mark.skipif(is_older("flask", "3.1.2"), reason="Flask's own client did otherwise")
def test_a_block_keeps_the_last_request_and_nothing_of_those_before(either):
    with either:
        either.get("/echo?first")
        either.get("/count?then=echo", follow_redirects=True)
        assert (request.full_path, session["count"], g.visits) == ("/echo?", 1, 1)
        with either.session_transaction():
            assert request.path == "/echo"
        with pytest.raises(RuntimeError, match="Cannot nest"):
            either.__enter__()
        assert either.get("/count").text == "2"
        assert "visits" not in g
    assert not flask.has_app_context()
    either.get("/echo")
    assert not flask.has_app_context()


def test_a_request_that_raised_leaves_nothing_for_the_next(app, client):
    torn_down = []
    app.teardown_request(lambda error: torn_down.append(request.path))
    with client:
        with pytest.raises(KeyError, match="in the view"):
            client.get("/crash")
        client.get("/echo")
        assert g.visits == 1
    assert torn_down.count("/crash") == 1


def test_a_view_or_a_stream_that_hangs_is_reported(app, client, monkeypatch):
    @app.route("/stuck")
    def stuck_view():
        threading.Event().wait()

    @app.route("/endless")
    def endless():
        return (time.sleep(0.01) or "." for _ in itertools.count())

    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", "0.2")
    with client, pytest.raises(DeadlineExceeded, match=r"(?s)GET /stuck timed out.*>.stuck_view"):
        client.get("/stuck")
    assert not flask.has_app_context()
    with pytest.raises(DeadlineExceeded, match="Reading the response to GET /endless"):
        client.get("/endless").get_data()


class TestTheCase(FlaskTestCase):
    def get_app(self):
        app = make_app()
        app.cli.command("name")(lambda: click.echo(flask.current_app.name))

        @app.route("/async")
        async def coroutine():
            return request.path

        return app

    def test_the_client_and_the_runner(self):
        self.assertIsInstance(self.client, FlaskClient)
        self.assertEqual(self.client.get("/async").text, "/async")
        self.assertEqual(self.runner.invoke(args=["name"]).output, f"{self.app.name}\n")

    def test_the_contexts(self):
        with self.request_context("/echo?a=1", method="POST"):
            self.assertEqual((request.method, request.args["a"]), ("POST", "1"))
        self.assertFalse(flask.has_app_context())
        self.enterContext(self.app_context())
        self.assertEqual(flask.current_app.name, self.app.name)

    async def test_a_context_can_be_kept_in_an_async_test(self):
        self.enterContext(self.client).get("/count")
        self.assertEqual(session["count"], 1)


def test_the_case_names_a_missing_app_and_applies_its_timeout():
    class NoApp(FlaskTestCase):
        def runTest(self):
            self.client.get("/")

    class NoReturn(NoApp):
        def get_app(self):
            make_app()

    class Slow(NoApp, timeout=0.1):
        def get_app(self):
            app = make_app()
            app.add_url_rule("/", "slow", lambda: time.sleep(60))
            return app

    run(NoApp).check("error", "NoApp needs a get_app()")
    run(NoReturn).check("error", "must return a Flask app, not None")
    run(Slow).check("fail", "GET / timed out after 0.1 seconds")
