"""What the client gets, the same in every way of reaching the app."""

import gzip
import itertools
import pickle
import threading
import zlib

import pytest

from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.http.errors import BrokenResponse, ResponseTooLarge
from asynctest_kit.http.response import HTTPError
from tests.http.support import on_every_backend, reply


def pieces(*items):
    for item in items:
        if isinstance(item, BaseException):
            raise item
        yield item


def test_status_headers_and_body(serve):
    fields = [("X-A", "1"), ("x-a", "é"), ("Content-Type", "application/json")]
    client = serve(lambda request: reply(b'{"a": 1}', 201, fields))
    response = client.get("/x?y")
    assert (response.code, response.status_code, response.reason) == (201, 201, "Created")
    assert (response.status, response.ok) == ("201 Created", True)
    assert (response.headers["X-a"], response.headers.get_list("X-A")) == ("1, é", ["1", "é"])
    assert (response.headers.get("absent"), response.headers.get_list("absent")) == (None, [])
    assert response.body == response.content == b'{"a": 1}'
    assert (response.json, response.app_error, response.history) == ({"a": 1}, None, [])
    assert response.url == client.make_url("/x?y")
    assert repr(response) == f"<Response 201 Created for GET {response.url}: '{{\"a\": 1}}'>"
    assert response.raise_for_status() is response


def test_text_follows_the_charset(serve):
    client = serve(lambda request: reply(request.body, headers=[("Content-Type", request.query)]))
    for content_type, content, text in [
        ("text/plain", "é".encode(), "é"),
        ("text/plain;charset=ISO-8859-1", b"\xe9", "é"),
        ('text/plain;a="charset=x";Charset="utf-16"', "é".encode("utf-16"), "é"),
        ("text/plain;charset=unheard-of", "é".encode(), "é"),
        ("text/plain;charset=hex", b"ab", "ab"),
        ("text/plain", b"\xff", "\ufffd"),
    ]:
        assert client.post(f"/?{content_type}", body=content).text == text


def test_json_is_none_when_empty_and_shows_a_body_that_is_not_json(serve):
    client = serve(lambda request: reply(request.body, 502, content_type="text/html"))
    assert client.post("/").json is None
    with pytest.raises(ValueError, match=r"not JSON.*text/html.*502 Bad Gateway: '<h1>Oops"):
        _ = client.post("/", body="<h1>Oops</h1>").json


def test_raise_for_status(serve):
    client = serve(lambda request: reply(b"why", int(request.query), location="/there"))
    for code in (302, 404, 503):
        with pytest.raises(HTTPError, match=f"gave {code} .*pointing to /there: 'why'") as caught:
            client.get(f"/?{code}").raise_for_status()
        assert caught.value.code == caught.value.response.code == code


def test_an_http_error_survives_pickling(serve_on):
    client = serve_on(("wsgi", "memory", None), lambda request: reply(status=404))
    with pytest.raises(HTTPError) as caught:
        client.get("/").raise_for_status()
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def echo_encoded(request):
    data = request.body
    halves = pieces(data[:1], data[1:9], data[9:])
    return reply(halves, content_encoding=request.query.replace("+", " "))


def test_gzip_and_deflate(serve):
    client, plain = serve(echo_encoded), b"hello " * 100_000
    for coding, content in [
        ("gzip", gzip.compress(plain)),
        ("GZIP", gzip.compress(plain[:10]) + gzip.compress(plain[10:])),
        ("deflate", zlib.compress(plain)),
        ("deflate", zlib.compress(plain, wbits=-15)),
        ("deflate,+gzip", gzip.compress(zlib.compress(plain))),
        ("identity", plain),
        ("br", plain),
    ]:
        assert client.post(f"/?{coding}", body=content).body == plain
    assert client.post("/?gzip", body=b"raw", decompress=False).body == b"raw"
    assert client.head("/?gzip").body == b""


def test_bad_compression_is_an_error(serve):
    client = serve(echo_encoded)
    for content in (b"not gzip at all", gzip.compress(b"hello")[:-3], b"x"):
        with pytest.raises(BrokenResponse, match=r"not the gzip.*decompress=False"):
            client.post("/?gzip", body=content)


def test_head_has_the_headers_and_no_body(serve):
    response = serve(lambda request: reply(b"hello", content_length="5")).head("/")
    assert (response.body, response.headers["content-length"]) == (b"", "5")


def test_responses_that_have_no_body(serve):
    client = serve(lambda request: reply(b"", int(request.query)))
    for code in (204, 304):
        response = client.get(f"/?{code}")
        assert (response.code, response.body) == (code, b"")


def fail(request):
    raise KeyError("boom")


@on_every_backend
def test_an_unhandled_exception_is_a_500(serve):
    client = serve(fail)
    response = client.get("/")
    assert (response.status, response.text) == (
        "500 Internal Server Error",
        "Internal Server Error",
    )
    assert repr(response.app_error) == "KeyError('boom')"
    assert "app_error=KeyError('boom')" in repr(response)
    with pytest.raises(HTTPError) as caught:
        response.raise_for_status()
    assert caught.value.__cause__ is response.app_error
    assert (client.head("/").code, client.head("/").body) == (500, b"")


def test_raise_app_errors(serve):
    client = serve(fail, raise_app_errors=True)
    with pytest.raises(KeyError, match="boom"):
        client.get("/")
    assert client.get("/", raise_app_errors=False).code == 500


@on_every_backend
def test_an_exception_in_mid_body_breaks_the_response(serve):
    client = serve(lambda request: reply(pieces(b"a", KeyError("boom"))))
    with pytest.raises(BrokenResponse, match=r"mid-response.*KeyError: 'boom'") as caught:
        client.get("/")
    assert isinstance(caught.value.__cause__, KeyError)
    with pytest.raises(KeyError):
        client.get("/", raise_app_errors=True)


@pytest.mark.parametrize("length", ["3", "9"])
def test_a_wrong_content_length_breaks_the_response(serve, length):
    with pytest.raises(BrokenResponse, match="Content-Length"):
        serve(lambda request: reply(b"hello", content_length=length)).get("/")


def test_an_endless_body_stops_at_the_cap_and_points_to_stream(serve):
    client = serve(
        lambda request: reply(b"x" * 10_000 for _ in itertools.count()), max_body_size=100_000
    )
    with pytest.raises(ResponseTooLarge, match=r"100,000 bytes.*client\.stream.*max_body_size"):
        client.get("/")


def test_the_cap_is_exact_and_counts_decoded_bytes(serve):
    client = serve(echo_encoded, max_body_size=1000)
    assert len(client.post("/?gzip", body=gzip.compress(bytes(1000))).body) == 1000
    with pytest.raises(ResponseTooLarge):
        client.post("/?gzip", body=gzip.compress(bytes(1001)))


@on_every_backend
def test_an_endless_trickle_stops_at_the_deadline_and_points_to_stream(serve):
    began = threading.Event()

    def trickle():
        while True:
            yield b"x"
            began.set()

    client = serve(lambda request: reply(trickle() if request.query else b""))
    client.get("/")  # so that no import counts against the deadline
    with pytest.raises(DeadlineExceeded, match=r"GET /\?1 timed out after 0.3 .*client\.stream"):
        client.get("/?1", timeout=0.3)
    assert began.is_set()
    assert client.get("/").code == 200


@on_every_backend
def test_head_of_an_endless_body_returns(serve_on, memory_way):
    client = serve_on(memory_way, lambda request: reply(b"x" for _ in itertools.count()))
    assert client.head("/").code == 200
