"""The names, signatures, environs and scopes, with the installed Falcon as the reference."""

import importlib
import inspect
import io
import subprocess
import sys

import falcon
import falcon.asgi
import pytest
from falcon import testing as theirs

from asynctest_kit.compat import falcon as ours


def parameters(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


def test_every_public_name_is_there():
    assert set(ours.__all__) == {*theirs.__all__, "httpnow"}


@pytest.mark.parametrize("name", [n for n in theirs.__all__ if callable(getattr(theirs, n))])
def test_a_name_has_falcons_signature_and_module_but_none_of_its_classes(name):
    mine, original = getattr(ours, name), getattr(theirs, name)
    # One has the streams of the moment as its defaults, and the other testtools' signature.
    if name not in ("redirected", "TestCase"):
        assert parameters(mine) == parameters(original)
    home = original.__module__.replace("falcon.testing", ours.__name__)
    assert getattr(importlib.import_module(home), name) is mine
    for base in getattr(mine, "__mro__", [mine]):
        assert not base.__module__.startswith("falcon.testing")


@pytest.mark.parametrize("name", ["TestClient", "ASGIConductor", "ASGIWebSocketSimulator"])
def test_methods_are_async_where_falcons_are(name):
    for attribute, member in vars(getattr(theirs, name)).items():
        if not attribute.startswith("_"):
            mine = getattr(getattr(ours, name), attribute)
            assert inspect.iscoroutinefunction(mine) == inspect.iscoroutinefunction(member)


REQUESTS = [
    {},
    {"path": "/caf%C3%A9/a+b/é", "query_string": "x=1&y=%20", "method": "post"},
    {"scheme": "https"},
    {"scheme": "https", "port": "80", "host": "shop.test"},
    {"port": 8080, "http_version": "1", "root_path": "mounted"},
    {"http_version": "2.0", "root_path": ""},
    {"headers": [("Accept", " a "), ("accept", "b"), ("X_Under", None), ("User-Agent", "me")]},
    {"headers": {"Content-Type": "text/plain", "Host": "other.test", "X-Name": "é"}},
    {"cookies": {"a": "1", "b": 2}},
    {"cookies": {"a": "1"}, "method": "OPTIONS"},
]


@pytest.mark.parametrize(
    "keywords",
    [
        *REQUESTS,
        {"body": "é", "app": "old", "remote_addr": "10.0.0.1", "file_wrapper": list},
        {"body": b"abc", "headers": {"Content-Length": "1"}, "wsgierrors": io.StringIO()},
        {"cookies": {"a": "1"}, "headers": {"Cookie": "b=2"}},
    ],
)
def test_environs_equal_falcons(keywords):
    mine, original = ours.create_environ(**keywords), theirs.create_environ(**keywords)
    assert mine.pop("wsgi.input").read() == original.pop("wsgi.input").read()
    assert mine == original


def settled(scope):
    scope["headers"] = sorted(map(tuple, scope["headers"]))
    if "server" in scope:
        scope["server"] = list(scope["server"])
    if "client" in scope:
        scope["client"] = next(scope["client"])
    return scope


@pytest.mark.parametrize(
    "keywords",
    [*REQUESTS, {"content_length": 0, "include_server": False, "remote_addr": "10.0.0.1"}],
)
def test_scopes_equal_falcons(keywords):
    assert settled(ours.create_scope(**keywords)) == settled(theirs.create_scope(**keywords))


@pytest.mark.parametrize(
    "keywords", [{}, {"scheme": "wss", "subprotocols": ["chat"], "spec_version": "2.4"}]
)
def test_websocket_scopes_equal_falcons(keywords):
    assert settled(ours.create_scope_ws(**keywords)) == settled(theirs.create_scope_ws(**keywords))


@pytest.mark.parametrize("create", [ours.create_environ, ours.create_scope])
@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"http_version": "3"}, ValueError, "http_version='3' must be one of"),
        ({"query_string": "?a=1"}, ValueError, "Leave the leading"),
        ({"headers": {"X-Count": 7}}, TypeError, "X-Count must be a str"),
    ],
)
def test_bad_arguments_are_named(create, keywords, error, message):
    with pytest.raises(error, match=message):
        create(**keywords)


def test_requests_are_falcons_own_and_follow_the_default_user_agent(monkeypatch):
    monkeypatch.setattr(ours.helpers, "DEFAULT_UA", "probe/1")
    wsgi, asgi = ours.create_req(path="/a"), ours.create_asgi_req(b"body", path="/b")
    assert (type(wsgi), wsgi.path, wsgi.user_agent) == (falcon.Request, "/a", "probe/1")
    assert (type(asgi), asgi.path, asgi.user_agent) == (falcon.asgi.Request, "/b", "probe/1")
    assert falcon.async_to_sync(asgi.stream.read) == b"body"


@pytest.mark.parametrize(
    "content_type", [None, "text/html", "application/json", "image/png", 'a/b; charset="koi8-r"']
)
def test_encodings_equal_falcons(content_type):
    headers = {"content-type": content_type}
    assert ours.get_encoding_from_headers(headers) == theirs.get_encoding_from_headers(headers)


def test_a_wsgi_app_can_be_called_by_hand():
    closed = []

    class Body:
        def __iter__(self):
            start_response("201 Created", [("X-Id", "7")])
            yield from (b"a", b"b")

        def close(self):
            closed.append(True)

    start_response = ours.StartResponseMock()
    chunks = ours.closed_wsgi_iterable(Body())
    assert (start_response.call_count, start_response.status) == (1, "201 Created")
    assert (start_response.headers, start_response.headers_dict["X-ID"]) == ([("x-id", "7")], "7")
    assert not closed
    assert (list(chunks), closed) == ([b"a", b"b"], [True])


def test_the_small_utilities():
    assert {len(ours.rand_string(1, 2)) for _ in range(100)} == {1, 2}
    output = io.StringIO()
    with pytest.warns(falcon.util.DeprecatedWarning), ours.redirected(output, output):
        print("out")
        print("err", file=sys.stderr)
    assert output.getvalue() == "out\nerr\n"
    with pytest.warns(falcon.util.DeprecatedWarning):
        assert ours.httpnow().endswith(" GMT")


@pytest.mark.parametrize("peer", ["falcon", "flask"])
def test_a_missing_framework_names_its_install_command(peer):
    code = f"import sys; sys.modules[{peer!r}] = None; import asynctest_kit.compat.{peer}"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert f"pip install {peer}" in done.stderr
