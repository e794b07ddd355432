"""Bad arguments are refused before anything is sent, by an error that names the remedy."""

import datetime
import io

import pytest
from werkzeug.datastructures import MultiDict

from asynctest_kit.client.clients import TestClient
from asynctest_kit.http.headers import Headers
from asynctest_kit.servers.server import TestServer
from tests.http.support import as_asgi, reply

INLINE = ("wsgi", "memory", None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"json": {}, "body": b""}, "body= and json= both"),
        ({"json": {}, "data": {}}, "json= and data= both"),
        ({"body": b"", "files": {}}, "body= and files= both"),
        ({"params": {"a": 1}, "query_string": "b"}, "either params= or query_string="),
        ({"path": "/?a=1", "params": {"b": 2}}, "has a query already"),
        ({"content_type": "a/b", "headers": {"content-type": "a/b"}}, "both as a header"),
        ({"auth": ("a", "b"), "headers": {"Authorization": "x"}}, "both as a header"),
        ({"path": "http://a:b@localhost/", "auth": ("a", "b")}, "either in the URL"),
        ({"cookies": {"a": "b"}, "headers": {"Cookie": "c=d"}}, "either cookies="),
        ({"path": "http://localhost/", "host": "b"}, "either a whole URL or host="),
        ({"files": {"a": b""}, "content_type": "text/plain"}, "makes a multipart body"),
        ({"headers": {"X": "a\r\nY: b"}}, "CR, LF"),
        ({"headers": {"X": "a\n"}}, "CR, LF"),
        ({"headers": {"X\n": "a"}}, "not a header name"),
        ({"headers": {"X": "€"}}, "not Latin-1. Pass bytes"),
        ({"headers": {"X": {"a"}}}, "must be a str, bytes or an int"),
        ({"headers": {"X": ["a", "b\n"]}}, "CR, LF"),
        ({"headers": "X: y"}, "mapping or .name, value. pairs"),
        ({"headers": {"Host": None}}, "exactly one Host"),
        ({"headers": [("Host", "a"), ("Host", "b")]}, "exactly one Host"),
        ({"content_type": "a\r\nb"}, "CR, LF"),
        ({"files": {"a": ("a", b"", "a\r\nb")}}, "CR, LF"),
        ({"cookies": {"a": "b\r\n"}}, "CR, LF"),
        ({"cookies": {"a": "b; admin=1"}}, "';' would end it"),
        ({"method": "GET\r\n"}, "not an HTTP method"),
        ({"method": "/path"}, "comes before the path"),
        ({"path": b"/"}, "must be a str"),
        ({"path": "ftp://localhost/"}, "must be http, https"),
        ({"path": "http://localhost:x/"}, "not a usable URL"),
        ({"path": "http://local\nhost/"}, "white space"),
        ({"host": "localhost:80"}, "Give any port apart"),
        ({"port": 70000}, "from 1 to 65535"),
        ({"body": {"a": 1}}, "Use json= for JSON"),
        ({"body": [1, 2]}, "use json= for a list"),
        ({"body": b"abc", "headers": {"Content-Length": "2"}}, "is 2, but its body has 3"),
        ({"headers": {"Content-Length": "-1"}}, "number of bytes"),
        ({"headers": {"Content-Length": "0", "Transfer-Encoding": "chunked"}}, "may have one"),
        ({"headers": {"Transfer-Encoding": "gzip"}}, "must be 'chunked'"),
        ({"json": {"a": datetime.date.min}}, "Convert it to plain"),
        ({"data": {"a": {"b": 1}}}, "Use json= for nested"),
        ({"data": {"a": io.BytesIO()}}, "files= for uploads"),
        ({"files": {"a": (b"", "name")}}, "must be .filename, content."),
        ({"files": {"a": ["name", b""]}}, "use a tuple"),
        ({"body": b"", "content": b""}, "body= and content= both"),
        ({"body": [b"a"], "http_version": "1.0"}, "no Transfer-Encoding"),
        ({"url": "/"}, "without a keyword"),
        (
            {"files": {"a": b"--b"}, "content_type": "multipart/mixed; boundary=b"},
            "occurs in a part",
        ),
        ({"auth": "token"}, "set the Authorization header"),
        ({"auth": ("a:b", "c")}, "no colon"),
        ({"query_string": 1}, "must be a mapping"),
        ({"http_version": "3"}, "1.0, 1.1 or 2"),
        ({"chunk_size": 0}, "1 or more"),
        ({"root_path": 1}, "must be a str"),
        ({"extras": 1}, "must be a mapping"),
        ({"timeout": -1}, "not a duration"),
        ({"header": {}}, "Did you mean headers"),
        ({"allow_redirects": True}, "Did you mean follow_redirects"),
        ({"zzz": None}, "It takes auth, body"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_is_refused(serve_on, seen, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        serve_on(INLINE).request(**{"method": "POST", **options})
    assert not seen


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transport": "tcp"}, "'memory' or 'socket'"),
        ({"backend": "curio"}, "must be one of asyncio"),
        ({"base_url": "/api"}, "not a base URL"),
        ({"base_url": "http://localhost", "transport": "socket"}, "only in memory"),
        ({"validate": False, "transport": "socket", "kind": "asgi"}, "only in memory"),
        ({"auth": ("a", "b"), "headers": {"authorization": "c"}}, "either auth="),
        ({"headers": "http://localhost"}, "Use base_url="),
        ({"root_path": "/api"}, "Give it to each request"),
        ({"raise_server_exceptions": False}, "Did you mean raise_app_errors"),
        ({"cookies": {"a": "b"}, "use_cookies": False}, "turns off"),
        ({"max_body_size": 0}, "number of bytes"),
        ({"timeout": "soon"}, "not a duration"),
        ({"headers": {"X": "\n"}}, "CR, LF"),
        ({"follow": True}, "no argument 'follow'"),
    ],
    ids=str,
)
def test_a_bad_client_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TestClient(as_asgi(reply), **options)


def test_only_an_asgi_or_wsgi_app_runs_in_memory():
    import tornado.web

    with pytest.raises(ValueError, match="transport='socket' for this tornado app"):
        TestClient(tornado.web.Application(), transport="memory")
    with pytest.raises(ValueError, match="give the client the app itself"):
        TestClient(TestServer(as_asgi(reply)), transport="memory")


def test_none_is_the_same_as_leaving_an_option_out(serve_on, seen):
    serve_on(INLINE).post("/", body=None, json=None, data={"a": 1}, host=None, headers=None)
    assert seen[0].body == b"a=1"


def test_multi_valued_mappings_keep_their_repeats(serve_on, seen):
    pairs = [("a", "1"), ("a", "2")]
    serve_on(INLINE).get("/", params=MultiDict(pairs), headers=Headers(pairs))
    assert (seen[0].query, seen[0].headers["a"]) == ("a=1&a=2", "1,2")


def test_a_default_content_type_does_not_mislabel_an_encoded_body(serve_on, seen):
    client = serve_on(INLINE, headers={"Content-Type": "application/vnd.api+json"})
    client.post("/", json={})
    client.post("/", data={"a": 1})
    client.post("/", files={"a": b""})
    client.post("/", json={}, headers={"Content-Type": None})
    assert [each.headers.get("content-type", "").partition(";")[0] for each in seen] == [
        "application/vnd.api+json",
        "application/x-www-form-urlencoded",
        "multipart/form-data",
        "",
    ]


def test_a_form_goes_as_multipart_when_the_content_type_says_so(serve_on, seen):
    serve_on(INLINE).post("/", data={"a": 1}, content_type="multipart/form-data; boundary=b")
    assert seen[0].body == b'--b\r\nContent-Disposition: form-data; name="a"\r\n\r\n1\r\n--b--\r\n'


def test_a_base_url_gives_the_origin_and_a_prefix(serve_on, seen):
    client = serve_on(INLINE, base_url="https://[::1]:8443/api/")
    assert client.get("/items").url == client.make_url("items") == "https://[::1]:8443/api/items"
    assert client.get("http://bücher.example/x").url == "http://xn--bcher-kva.example/x"
    assert [each.path for each in seen] == ["/api/items", "/x"]


def test_cookies_are_not_dropped_for_a_default_cookie_header(serve_on):
    with pytest.raises(ValueError, match="either cookies="):
        serve_on(INLINE, headers={"Cookie": "a=1"}).get("/", cookies={"b": "2"})


def test_an_upload_may_have_headers_of_its_own(serve_on, seen):
    client = serve_on(INLINE)
    client.post("/", files={"a": ("a.txt", b"x", None, {"Content-Type": "a/b", "X-A": 1})})
    assert b'filename="a.txt"\r\nContent-Type: a/b\r\nX-A: 1\r\n\r\nx' in seen[0].body
    for headers, message in [({"X": "\r\n"}, "CR, LF"), ({"Content-Disposition": "x"}, "comes")]:
        with pytest.raises(ValueError, match=message):
            client.post("/", files={"a": ("a", b"", None, headers)})
