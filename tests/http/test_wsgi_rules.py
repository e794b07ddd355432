"""PEP 3333, for the direct call, the worker threads and the live servers alike."""

import contextlib
import contextvars
import sys
import threading
import wsgiref.validate

import pytest

from asynctest_kit.client.clients import TestClient
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.http.errors import BrokenResponse, ProtocolViolation, ResponseTooLarge
from tests.http.support import on_every_backend

TEXT = [("Content-Type", "text/plain")]


@pytest.fixture
def client_of(open_client, wsgi_way):
    return lambda app, **options: open_client(app, wsgi_way, **options)


def answering(status, headers, result):
    def app(environ, start_response):
        start_response(status, headers)
        return result

    return app


class Closable:
    def __init__(self, *pieces):
        self.pieces, self.closes, self.closed = pieces, 0, threading.Event()

    def __iter__(self):
        for piece in self.pieces:
            if isinstance(piece, Exception):
                raise piece
            yield piece

    def close(self):
        self.closes += 1


@pytest.mark.filterwarnings("error")
def test_the_standard_librarys_validator_finds_no_fault(client_of):
    def app(environ, start_response):
        start_response("200 Fine", TEXT)
        stream = environ["wsgi.input"]
        return [stream.readline(), b"|", stream.read(100), b"|", stream.read(1)]

    client = client_of(wsgiref.validate.validator(app), raise_app_errors=True)
    assert client.post("/a", body=b"a\nb").text == "a\n|b|"
    assert client.get("/").status == "200 Fine"


def test_the_environ(client_of):
    environs = []
    client = client_of(lambda e, start: environs.append(e) or answering("200 OK", [], [])(e, start))
    headers = [("Cookie", "a=1"), ("Cookie", "b=2"), ("X_Role", "admin")]
    client.post("/é", headers=headers, body=iter([b"ab", b"c"]))
    environ = environs[0]
    assert (environ["PATH_INFO"], environ["HTTP_COOKIE"]) == ("/Ã©", "a=1; b=2")
    assert environ["CONTENT_LENGTH"] == "3"
    assert not {"HTTP_X_ROLE", "HTTP_TRANSFER_ENCODING", "CONTENT_TYPE"} & set(environ)


def test_write_and_a_late_start_response(client_of):
    def app(environ, start_response):
        yield b""
        write = start_response("200 OK", [("Set-Cookie", " a=1")])
        write(b"one ")
        yield b"two "
        write(b"three")

    response = client_of(app).get("/")
    assert (response.text, response.headers["set-cookie"]) == ("one two three", "a=1")


def test_exc_info_replaces_a_head_that_has_not_gone_out(client_of):
    def app(environ, start_response):
        start_response("200 OK", [("X-Old", "1")])
        yield environ["QUERY_STRING"].encode()
        try:
            raise KeyError("boom")
        except KeyError:
            start_response("503 Sorry", TEXT, sys.exc_info())
        yield b"sorry"

    client = client_of(app)
    response = client.get("/")
    assert (response.code, response.text, "x-old" in response.headers) == (503, "sorry", False)
    with pytest.raises(BrokenResponse, match="KeyError: 'boom'"):
        client.get("/?sent")


@on_every_backend
def test_the_iterable_is_closed_once_however_it_ends(client_of):
    results = [Closable(b"a"), Closable(KeyError()), Closable(b"a", KeyError()), Closable(b"a")]
    waiting = iter(results)
    client = client_of(lambda e, start: answering("200 OK", [], next(waiting))(e, start))
    assert [client.get("/").code, client.get("/").code] == [200, 500]
    with pytest.raises(BrokenResponse):
        client.get("/")
    client.head("/")
    client.close()
    assert [result.closes for result in results] == [1] * 4


def test_an_error_in_close_is_a_lost_error(client_of):
    result = Closable(b"a")
    result.close = lambda: 1 / 0
    client = client_of(answering("200 OK", [], result))
    assert client.get("/").text == "a"
    with pytest.raises(ZeroDivisionError):
        client.close()


def twice(environ, start_response):
    start_response("200 OK", [])
    start_response("200 OK", [])


def test_a_broken_rule_is_a_500_that_names_it(client_of):
    cases = [
        (answering(200, [], []), "a status is a str"),
        (answering("200", [], []), "a code, a space and a reason"),
        (answering("200 OK\r\nX: y", [], []), "a code, a space and a reason"),
        (answering("101 Switching Protocols", [], []), "from 200 to 599"),
        (answering("200 OK", {"a": "b"}, []), "a list of tuples"),
        (answering("200 OK", [(b"a", b"b")], []), "a tuple of two str"),
        (answering("200 OK", [("a", 1)], []), "a tuple of two str"),
        (answering("200 OK", [("a:", "b")], []), "a header name is a token"),
        (answering("200 OK", [("a", "b\nc")], []), "no control characters"),
        (answering("200 OK", [("a", "€")], []), "is Latin-1"),
        (answering("200 OK", [("Connection", "close")], []), "hop-by-hop header Connection"),
        (answering("200 OK", [], None), "an iterable of bytes"),
        (answering("200 OK", [], b"text"), "an iterable of bytes"),
        (answering("200 OK", [], ["text"]), "bytes, not of str"),
        (answering("200 OK", [], [""]), "bytes, not of str"),
        (lambda environ, start_response: [], "returned without calling start_response"),
        (lambda environ, start_response: [b"a"], "a body without calling start_response"),
        (twice, "again only with exc_info"),
    ]
    client = client_of(lambda e, start: cases[int(e["QUERY_STRING"])][0](e, start))
    for index, (_, rule) in enumerate(cases):
        response = client.get(f"/?{index}")
        assert (response.code, type(response.app_error)) == (500, ProtocolViolation), rule
        assert rule in str(response.app_error)


@pytest.mark.parametrize(
    ("app", "rule"),
    [
        (answering("204 No Content", [], [b"a"]), "a 204 response has no body"),
        (answering("200 OK", [("Content-Length", "1")], [b"a", b"b"]), "the app sent 2"),
        (answering("200 OK", [("Content-Length", "x")], [b"a"]), "one number of bytes"),
    ],
)
def test_in_memory_broken_framing_breaks_the_response(open_client, app, rule):
    for backend in (None, "asyncio"):
        with pytest.raises(BrokenResponse, match=rule):
            open_client(app, ("wsgi", "memory", backend)).get("/")


def test_validation_can_be_turned_off(open_client):
    app = answering("799 Odd", [("Connection", "close"), ("Content-Length", "9")], [b"a"])
    for backend in (None, "asyncio"):
        response = open_client(app, ("wsgi", "memory", backend), validate=False).get("/")
        assert (response.status, response.text) == ("799 Odd", "a")


@on_every_backend
def test_a_blocked_app_is_shown(client_of):
    release = threading.Event()

    def blocked_here(environ, start_response):
        if environ["QUERY_STRING"]:
            release.wait(20)
        return answering("200 OK", [], [])(environ, start_response)

    client = client_of(blocked_here)
    client.get("/")
    with pytest.raises(DeadlineExceeded, match=r"(?s)timed out after 0.2 s.*blocked_here"):
        client.get("/?block", timeout=0.2)
    release.set()


def test_the_direct_call_is_on_this_thread_in_a_context_of_its_own():
    variable = contextvars.ContextVar("variable", default="unset")

    def app(environ, start_response):
        start_response("200 OK", [])
        variable.set("set")
        yield b"%d " % threading.get_ident()
        yield variable.get().encode()

    assert TestClient(app).get("/").text == f"{threading.get_ident()} set"
    assert variable.get() == "unset"


def test_endless_writing_stops_at_the_cap():
    def app(environ, start_response):
        write = start_response("200 OK", [])
        while True:
            write(b"x" * 100)

    with pytest.raises(ResponseTooLarge, match="stream"):
        TestClient(app, max_body_size=1000).get("/")


def test_a_start_response_that_failed_counts_as_a_call(open_client, wsgi_way):
    def app(environ, start_response):
        try:
            start_response("200", [])
        except RuntimeError:
            start_response("200 OK", [])
        return []

    assert "again only with exc_info" in str(open_client(app, wsgi_way).get().app_error)


def test_a_connection_header_is_refused_with_a_remedy_that_works(open_client, wsgi_way):
    def app(environ, start_response):
        start_response("200 OK", [("Content-Type", "text/event-stream"), ("Connection", "close")])
        return [b"data: 1\n\n"]

    with contextlib.closing(open_client(app, wsgi_way)) as client, client.stream("GET") as response:
        with pytest.raises(ValueError, match=r"header Connection.*validate=False"):
            next(response.events())
    with open_client(app, wsgi_way, validate=False).stream("GET") as response:
        assert next(response.events()).data == "1"
