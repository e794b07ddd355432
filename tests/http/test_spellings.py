"""What a user of another test client would type either works, or is told what to type."""

import copy
import enum
import io
import pickle
import uuid
from urllib.parse import urlsplit

import httpx
import pytest
import yarl
from django.utils.functional import lazystr
from starlette.datastructures import URL, URLPath
from tornado.httputil import HTTPHeaders
from werkzeug.wrappers import Request

from asynctest_kit.client.clients import AsyncTestClient, TestClient
from tests.http.support import as_wsgi, reply


class Colour(enum.Enum):
    RED = "red"


@pytest.fixture
def client(serve_on):
    return serve_on(("wsgi", "memory", None))


@pytest.mark.parametrize("make", [httpx.URL, yarl.URL, URL, URLPath, urlsplit, lazystr])
def test_the_url_classes_of_libraries(client, make):
    assert client.get(make("/a?b=1")).url == "http://localhost/a?b=1"


@pytest.mark.parametrize("argument", ["params", "query_string"])
@pytest.mark.parametrize(
    ("given", "query"),
    [
        ("?a=1&b=%20", "a=1&b=%20"),
        (httpx.QueryParams("a=1&a=2"), "a=1&a=2"),
        ({"a": Colour.RED, "b": [Colour.RED]}, "a=red&b=red"),
        ({"a": lazystr("xy")}, "a=xy"),
    ],
)
def test_queries(client, seen, argument, given, query):
    client.get(**{argument: given})
    assert seen[0].query == query


def test_two_queries_are_refused_with_the_one_to_write(client):
    with pytest.raises(ValueError, match=r"such as '/x\?a=1&b=2'"):
        client.get("/x?a=1", params={"b": 2})


def test_header_values(client):
    tornado_headers = HTTPHeaders.parse("A: 1\r\nA: 2\r\n")
    for given in ({"A": ["1", 2]}, httpx.Headers([("A", "1"), ("A", "2")]), tornado_headers):
        assert client.get(headers=given).request.headers.getlist("a") == ["1", "2"]
    identifier = uuid.UUID(int=1)
    sent = client.get(headers={"Id": identifier, "Colour": Colour.RED}).request.headers
    assert (sent["id"], sent["colour"]) == (str(identifier), "red")


@pytest.mark.parametrize("argument", ["body", "content", "data"])
def test_a_file_is_sent_with_the_length_that_is_left_of_it(serve, argument):
    file = io.BytesIO(b"abc")
    file.read(1)
    response = serve(lambda request: reply(request.body)).post(**{argument: file})
    assert (response.body, response.request.headers["content-length"]) == (b"bc", "2")


def test_an_upload_in_flasks_order():
    @Request.application
    def app(request):
        upload = request.files["f"]
        return as_wsgi(lambda _: reply(upload.read(), a=f"{upload.filename} {upload.mimetype}"))

    response = TestClient(app).post(files={"f": (io.BytesIO(b"x"), "n.bin", "a/b")})
    assert (response.body, response.headers["a"]) == (b"x", "n.bin a/b")


def test_the_app_may_be_given_by_keyword():
    app = as_wsgi(lambda request: reply())
    assert TestClient(app=app).app is AsyncTestClient(app=app).app is app


def test_default_headers_can_be_changed(serve, seen):
    client = serve(auth=("a", "b"))
    client.headers["X-A"] = "1"
    client.headers.update({"x-a": "2"})
    del client.headers["user-agent"]
    client.get()
    client.headers = {"X-B": "3"}
    client.get()
    names = ("authorization", "x-a", "x-b", "user-agent")
    assert [[request.headers.get(name) for name in names] for request in seen] == [
        ["Basic YTpi", "2", None, None],
        [None, None, "3", "asynctest-kit"],
    ]


def test_other_defaults_can_be_changed():
    def handler(request):
        if request.path == "/":
            return reply(status=302, location="/next")
        raise KeyError(request.headers["cookie"])

    client = TestClient(as_wsgi(handler), cookies={"old": "1"})
    client.follow_redirects = client.raise_app_errors = True
    client.cookies, client.timeout = {"new": "2"}, "2m"
    assert client.timeout == 120
    with pytest.raises(KeyError, match=r"^'new=2'$"):
        client.get()


@pytest.mark.parametrize("name", ["auth", "base_url", "raise_server_exceptions"])
def test_a_setting_that_would_have_no_effect_is_refused(client, name):
    with pytest.raises(AttributeError, match="Use "):
        setattr(client, name, None)


def test_a_missing_name_says_what_to_use(client):
    with client.stream("GET") as stream:
        for owner, name, advice in [
            (client, "websocket_connect", r"Use websocket\(path\)"),
            (client.get(), "get_json", "Use json"),
            (stream, "iter_lines", r"Use lines\(\)"),
            (stream, "content", r"Use read\(\)"),
            (client.websocket(), "send_text", "is not open"),
            (client.get(), "nonsense", "no attribute 'nonsense'$"),
        ]:
            with pytest.raises(AttributeError, match=advice):
                getattr(owner, name)


def test_a_response_describes_itself_and_can_be_copied():
    answer = reply(status=303, location="/b", content_type="Text/HTML; charset=utf-8")
    response = TestClient(as_wsgi(lambda request: answer)).get()
    for each in (response, copy.deepcopy(response), pickle.loads(pickle.dumps(response))):
        assert (each.is_redirect, each.location, each.mimetype) == (True, "/b", "text/html")
    plain = TestClient(as_wsgi(lambda request: reply(status=304))).get()
    assert (plain.is_redirect, plain.location, plain.mimetype) == (False, None, None)
