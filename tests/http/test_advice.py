"""The mistakes of a new user, and what the kit says to each."""

import pytest

from asynctest_kit import AsyncHTTPTestCase, TestClient
from tests.http.support import as_asgi, body, reply, start
from tests.inner import run

json_app = as_asgi(lambda request: reply(b'{"a": 1}'))


def test_calling_a_property_of_a_response():
    client = TestClient(json_app)
    with pytest.raises(TypeError, match=r"response\.json is a property"):
        client.get().json()
    with pytest.raises(TypeError, match=r"response\.text is a property"):
        client.get().text()
    response = client.get()
    with pytest.raises(TypeError, match=r"response\.json is a property"):
        assert response.json() == {"a": 1}  # as pytest has rewritten it


def test_reading_it_just_before_another_call_is_no_mistake():
    client, other = TestClient(json_app), dict
    value = client.get().json
    other()
    assert (type(value), len(client.get().json), client.get().json.keys()) == (dict, 1, {"a"})


@pytest.mark.parametrize(
    "use",
    [
        lambda client: client.get("/").code,
        lambda client: client.request("GET", "/") and None,
        lambda client: client.fetch("/").code,
    ],
)
def test_the_async_client_in_a_synchronous_test(use):
    class Case(AsyncHTTPTestCase):
        def get_app(self):
            return json_app

        def test(self):
            use(self.http_client)

    result = run(Case)
    assert "error" in result.outcomes and "Use self.fetch(path" in result.report


def test_no_such_advice_for_a_coroutine_that_the_test_did_run():
    class Case(AsyncHTTPTestCase):
        def get_app(self):
            return json_app

        def test(self):
            request = self.http_client.get("/")
            self.fail(self.io_loop.run_sync(lambda: request).text)

    assert "never made" not in run(Case).check("fail", '{"a": 1}').report


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_an_app_that_trips_over_the_lifespan(transport):
    async def app(scope, receive, send):
        assert (await receive())["type"] == "http.request"
        await send(start())
        await send(body())

    with pytest.raises(AssertionError, match="lifespan=False"):
        TestClient(app, transport=transport).get()
    assert TestClient(app, transport=transport, lifespan=False).get().code == 200
