"""How the objects that a test holds read, compare and print."""

import types

import pytest

from asynctest_kit import Cookie, Headers, TestClient
from tests.http.support import as_asgi, as_wsgi, reply

app = as_wsgi(lambda request: reply(request.query.encode()))


def test_headers_equal_only_mappings():
    headers = Headers([("A", "1"), ("a", "2")])
    assert headers == {"a": "1, 2"}
    assert headers != [("a", "1, 2")]
    assert repr(headers) == "Headers([('A', '1'), ('a', '2')])"


def test_a_clients_headers_are_a_mapping():
    client = TestClient(app, headers=types.MappingProxyType({"X-Role": "admin"}))
    assert list(client.headers) == ["user-agent", "accept", "accept-encoding", "x-role"]
    assert len(client.headers) == 4
    assert "('X-Role', 'admin')" in repr(client.headers)
    with pytest.raises(KeyError):
        del client.headers["x-missing"]


def test_a_clients_settings_read_back():
    client = TestClient(app, follow_redirects=True, use_cookies=False)
    assert (client.follow_redirects, client.raise_app_errors) == (True, False)
    with pytest.raises(ValueError, match="use_cookies=False"):
        client.cookies = {"a": "1"}


def test_pairs_must_have_two_parts():
    with pytest.raises(TypeError, match=r"a mapping or \(name, value\) pairs"):
        TestClient(app).get("/", headers=[("a", "1", "2")])


def test_empty_params_leave_the_paths_query_alone():
    response = TestClient(app).get("/?a=1", params={})
    assert response.text == "a=1"
    assert repr(response.request) == "<Request GET http://localhost/?a=1>"


def test_a_quoted_cookie_that_is_not_utf8():
    assert Cookie("drink", '"caf\\351"').text == "café"


def test_a_websocket_shows_whether_it_is_open():
    async def accepting(scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        await receive()

    with TestClient(accepting, lifespan=False).websocket("/chat") as socket:
        assert repr(socket) == "<WebSocket to http://localhost/chat, open>"
    assert repr(socket) == "<WebSocket to http://localhost/chat, closed with 1000>"


@pytest.mark.parametrize("wrap", [as_asgi, as_wsgi])
def test_there_is_no_background_to_wait_for_without_a_loop(wrap):
    seen = []
    client = TestClient(wrap(lambda request: seen.append(request) or reply()))
    client.wait_for_background()
    with client:
        client.wait_for_background()
    assert seen == []
