"""Synchronous requests to Falcon apps, and the test case."""

import asyncio
import concurrent.futures
import datetime
import inspect
import itertools
import threading
import time
from unittest import mock

import falcon
import falcon.asgi
import msgpack
import pytest
import testtools
from falcon.testing import Result as FalconResult

from asynctest_kit.apps.framework import is_older
from asynctest_kit.compat import falcon as testing
from asynctest_kit.core.errors import DeadlineExceeded
from tests.inner import run


@pytest.fixture(params=["wsgi", "asgi"])
def site(request):
    """Return a client and its app's one resource."""
    if request.param == "wsgi":
        app, resource = falcon.App(), testing.SimpleTestResource(json={"é": 1})
    else:
        app, resource = falcon.asgi.App(), testing.SimpleTestResourceAsync(json={"é": 1})
    app.add_route("/items/{id}", resource)
    return testing.TestClient(app, headers={"X-Role": "guest", "X-Site": "a"}), resource


def asgi_app(responder, **options):
    app = falcon.asgi.App(**options)
    app.add_sink(responder)
    return app


def test_a_request_reaches_the_responder(site):
    client, resource = site
    assert not resource.called
    result = client.get(
        "/items/7",
        params={"tag": ["a", "b"]},
        params_csv=True,
        headers={"x-role": "admin"},
        cookies=[("id", "1")],
        protocol="https",
        port=8443,
        remote_addr="10.0.0.9",
    )
    assert (result.status, result.status_code, result.json) == ("200 OK", 200, {"é": 1})
    req = resource.captured_req
    assert req.url == "https://falconframework.org:8443/items/7?tag=a,b"
    assert (req.get_header("X-Role"), req.get_header("X-Site")) == ("admin", "a")
    assert (req.cookies, req.remote_addr) == ({"id": "1"}, "10.0.0.9")
    assert resource.captured_kwargs == {"id": "7"}


@pytest.mark.parametrize(
    ("keywords", "content_type", "body"),
    [
        ({"body": "é" * 5, "content_type": "a/b", "asgi_chunk_size": 3}, "a/b", "é".encode() * 5),
        ({"json": ["é"], "body": "lost"}, "application/json", '["é"]'.encode()),
        ({"msgpack": {"a": b"1"}}, "application/msgpack", msgpack.packb({"a": b"1"})),
    ],
)
def test_a_body_replaces_the_content_type(site, keywords, content_type, body):
    client, resource = site
    headers = {"capture-req-body-bytes": "99", "content-type": "old/type"}
    client.post("/items/1", headers=headers, **keywords)
    assert (resource.captured_req.content_type, resource.captured_req_body) == (content_type, body)


def test_media_is_captured_on_request(site):
    client, resource = site
    client.post("/items/1", json={"n": 0}, headers={"capture-req-media": "y"})
    assert resource.captured_req_media == {"n": 0}


@pytest.mark.parametrize(
    ("path", "keywords", "message"),
    [
        ("items", {}, "must start with '/'"),
        ("/?a=1", {"params": {"b": 2}}, "has a query string"),
        ("/", {"extras": {"method": "PUT", "REQUEST_METHOD": "PUT"}}, "Use the method argument"),
    ],
)
def test_contradictions_are_refused(site, path, keywords, message):
    with pytest.raises(ValueError, match=message):
        site[0].get(path, **keywords)


@pytest.mark.parametrize("verb", ["get", "head", "post", "put", "patch", "delete", "options"])
def test_each_verb_goes_through_an_overridden_simulate_request(verb):
    async def echo(req, resp):
        resp.set_header("X-Seen", f"{req.method} {req.auth}")

    class Signed(testing.TestClient):
        def simulate_request(self, *args, **kwargs):
            return super().simulate_request(*args, headers={"Authorization": "key"}, **kwargs)

    app, name = asgi_app(echo), f"simulate_{verb}"
    for send in getattr(Signed(app), verb), getattr(Signed(app), name):
        assert send().headers["x-seen"] == f"{verb.upper()} key"
    assert getattr(testing, name)(app, "/").headers["x-seen"] == f"{verb.upper()} None"


def test_cookies_are_parsed_and_can_be_sent_back():
    expires = datetime.datetime(2040, 1, 2, tzinfo=datetime.UTC)

    async def responder(req, resp):
        resp.media = req.cookies
        resp.set_cookie("full", "1", expires, 60, "a.test", "/p", same_site="Lax", partitioned=True)
        resp.set_cookie("bare", "2", secure=False, http_only=False)

    client = testing.TestClient(asgi_app(responder))
    cookies = client.get().cookies
    names = "value expires max_age domain path secure http_only same_site partitioned"
    full, bare = ([getattr(cookies[key], name) for name in names.split()] for key in cookies)
    assert full == ["1", expires, 60, "a.test", "/p", True, True, "Lax", True]
    assert bare == ["2", None, None, None, None, False, False, None, False]
    assert client.get(cookies=cookies).json == {"full": "1", "bare": "2"}


@pytest.mark.parametrize("body", [b"", b"\xe9" * 40, b"x" * 41])
@pytest.mark.parametrize("headers", [[], [("Content-Type", "text/plain")]])
@pytest.mark.skipif(is_older("falcon", "4.1"), reason="older results have no __rich__")
def test_a_result_shows_itself_as_falcons_does(body, headers):
    mine, original = (kind([body], "404 Gone", headers) for kind in (testing.Result, FalconResult))
    assert (repr(mine), mine.__rich__()) == (repr(original), original.__rich__())


def test_a_wsgi_app_is_validated_and_its_errors_are_raised():
    def untyped(environ, start_response):
        start_response("200 OK", [])
        return [b""]

    def broken(environ, start_response):
        raise KeyError("oops")

    with pytest.raises(AssertionError, match="No Content-Type"):
        testing.simulate_get(untyped, "/")
    with pytest.raises(KeyError, match="oops"):
        testing.simulate_get(broken, "/")


def test_each_asgi_request_has_a_whole_lifespan_on_falcons_loop():
    seen = []

    async def note(*args):
        seen.append(asyncio.get_running_loop())

    class Middleware:
        process_startup = process_shutdown = note

    testing.simulate_get(asgi_app(note, middleware=Middleware()), "/")
    falcon.async_to_sync(note)
    assert seen == [seen[0]] * 4
    assert not asyncio.all_tasks(seen[0])


def test_an_immediate_disconnect_is_a_connection_error():
    with pytest.raises(ConnectionError, match="saw the client disconnect"):
        testing.simulate_get(falcon.asgi.App(), "/", asgi_disconnect_ttl=0)


def test_threads_can_send_asgi_requests_at_once():
    both_inside = threading.Barrier(2, timeout=20)

    async def meet(req, resp):
        resp.media = both_inside.wait()

    client = testing.TestClient(asgi_app(meet))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        assert {result.json for result in pool.map(client.get, "//")} == {0, 1}


async def waits_for_ever(req, resp):
    await asyncio.Event().wait()


async def blocks_the_loop(req, resp):
    time.sleep(60)


def blocks_its_thread(environ, start_response):
    time.sleep(60)


def streams_for_ever(environ, start_response):
    start_response("200 OK", [("Content-Type", "text/plain")])
    for _ in itertools.count():
        yield b"."
        time.sleep(0.01)


@pytest.mark.parametrize(
    "culprit", [waits_for_ever, blocks_the_loop, blocks_its_thread, streams_for_ever]
)
def test_a_hang_fails_with_the_place_where_it_is(culprit, monkeypatch):
    app = asgi_app(culprit) if inspect.iscoroutinefunction(culprit) else culprit
    with monkeypatch.context() as patch:
        patch.setenv("ASYNC_TEST_TIMEOUT", "0.2")
        with pytest.raises(DeadlineExceeded, match=r"GET /slow timed out after 0\.2") as caught:
            testing.simulate_get(app, "/slow")
    assert culprit.__name__ in str(caught.value)
    assert testing.simulate_get(falcon.asgi.App(), "/").status_code == 404
    assert not asyncio.all_tasks(testing.loops.falcon_loop())


class TestTheCase(testing.TestCase):
    def test_it_starts_with_an_empty_app(self):
        self.assertEqual(self.simulate_get("/").status_code, 404)
        self.app.add_route("/", testing.SimpleTestResource("202 Accepted", "ok", None, {"A": "b"}))
        result = self.get("/")
        self.assertEqual((result.status_code, result.text, result.headers["a"]), (202, "ok", "b"))

    def test_requests_share_the_loop_of_async_to_sync(self):
        loops = []

        async def note(*args):
            loops.append(asyncio.get_running_loop())

        self.app = asgi_app(note)
        self.simulate_get()
        falcon.async_to_sync(note)
        self.simulate_get()
        self.assertEqual(loops, [loops[0]] * 3)

    async def test_async_code_is_sent_to_the_conductor(self):
        self.app = falcon.asgi.App()
        with self.assertRaisesRegex(RuntimeError, "async with client as conductor"):
            self.simulate_get()
        async with self as conductor:
            self.assertEqual((await conductor.get()).status_code, 404)


class TestVirtualTime(testing.TestCase, virtual_time=True):
    def test_an_hour_passes_at_once(self):
        async def slow(req, resp):
            resp.media = await asyncio.sleep(3600, "done")

        self.app = asgi_app(slow)
        self.assertEqual(self.simulate_get().json, "done")


class TestOnUvloop(testing.TestCase, backends=["uvloop"]):
    def test_the_app_runs_on_it(self):
        async def which(req, resp):
            resp.text = type(asyncio.get_running_loop()).__module__

        self.app = asgi_app(which)
        self.assertEqual(self.simulate_get().text, "uvloop")


def test_the_class_timeout_applies_to_requests():
    class Case(testing.TestCase, timeout=0.1):
        def test(self):
            self.app = asgi_app(waits_for_ever)
            self.simulate_get()

    run(Case).check("fail", "GET / timed out after 0.1 seconds", "waits_for_ever")


def test_only_a_strict_case_fails_on_a_background_error():
    async def crash():
        raise KeyError("in the background")

    async def responder(req, resp):
        resp.schedule(crash)

    class Lenient(testing.TestCase):
        def test(self):
            self.app = asgi_app(responder)
            self.simulate_get()

    class Strict(Lenient, strict=True):
        pass

    run(Lenient, Strict).check("pass error", "KeyError: 'in the background'")


def test_on_trio_only_asgi_requests_are_skipped():
    class Case(testing.TestCase, backends=["trio"]):
        def test_wsgi(self):
            self.assertEqual(self.simulate_get().status_code, 404)

        def test_asgi(self):
            testing.simulate_get(falcon.asgi.App(), "/")

    run(Case).check("skip pass", "Falcon's ASGI simulation needs asyncio")


def test_testtools_can_be_a_second_base():
    class Case(testing.TestCase, testtools.TestCase):
        def test(self):
            error = self.assertRaises(ValueError, self.simulate_get, "relative")
            self.assertIn("must start", str(error))

    run(Case).check("pass")


def test_a_simulated_request_takes_no_value_from_a_mocked_clock():
    app = falcon.asgi.App()
    app.add_route("/", testing.SimpleTestResourceAsync(body="ok"))
    with mock.patch("time.time", side_effect=[]):
        assert testing.simulate_post(app, "/", body="x").text == "ok"
