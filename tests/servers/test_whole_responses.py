"""A response that is whole on the wire is over, even if the app never says that its body ended."""

import warnings

import anyio
import httpx
import pytest

from asynctest_kit import AsyncTestClient, TestServer
from asynctest_kit.apps import running_calls
from tests.http.support import http_only
from tests.servers.apps import BACKENDS, Boom, explode

GRACE = 0.01


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    monkeypatch.setattr(running_calls, "APP_GRACE", GRACE)


def failing_later(status, length=None, pieces=()):
    @http_only
    async def app(scope, receive, send):
        headers = [] if length is None else [(b"Content-Length", b"%d" % length)]
        await send({"type": "http.response.start", "status": status, "headers": headers})
        for piece in pieces:
            await send({"type": "http.response.body", "body": piece, "more_body": True})
        await anyio.sleep(10 * GRACE)
        explode("later")

    return app


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("method", "app"),
    [
        ("HEAD", failing_later(200, None, [b"x"])),
        ("HEAD", failing_later(200, 5, [b""])),
        ("GET", failing_later(200, 2, [b"o", b"k"])),
        ("GET", failing_later(200, 0, [b""])),
        ("GET", failing_later(204, None, [b""])),
    ],
)
async def test_what_follows_is_background_work(method, app, backend):
    with pytest.raises(Boom, match="later"):
        async with TestServer(app) as server:
            async with httpx.AsyncClient(trust_env=False, verify=False) as client:
                await client.request(method, server.make_url("/"))


@pytest.mark.parametrize("length", [None, 3])
async def test_a_body_with_more_to_come_is_not_waited_for(length):
    @http_only
    async def app(scope, receive, send):
        headers = [] if length is None else [(b"content-length", b"%d" % length)]
        await send({"type": "http.response.start", "status": 200, "headers": headers})
        await send({"type": "http.response.body", "body": b"ok", "more_body": True})
        await anyio.sleep_forever()

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)  # as for unfinished background work
        async with TestServer(app) as server:
            async with httpx.AsyncClient(trust_env=False, verify=False) as client:
                async with client.stream("GET", server.make_url("/")) as response:
                    pieces = response.aiter_raw()
                    assert await anext(pieces) == b"ok"
                    await pieces.aclose()


async def test_a_wsgi_app_that_is_stopped_in_its_answer_to_head_has_not_failed():
    def app(environ, start_response):
        write = start_response("200 OK", [])
        while True:
            write(b"x")

    async with TestServer(app) as server, AsyncTestClient(server) as client:
        response = await client.head("/")
    assert (response.code, response.app_error) == (200, None)
