"""The answer to HEAD is whole at its headers, so the rest of the app's call is background work."""

import anyio
import pytest
import tornado.web
from aiohttp import web

from asynctest_kit import AsyncHTTPTestCase
from asynctest_kit.apps import running_calls
from asynctest_kit.transports import asgi_exchange
from tests.http.support import http_only, start
from tests.inner import run
from tests.servers.apps import explode

GRACE = 0.01


async def fail_later():
    await anyio.sleep(10 * GRACE)
    explode("later")


@http_only
async def asgi_app(scope, receive, send):
    await send(start())
    await fail_later()


class Page(tornado.web.RequestHandler):
    async def head(self):
        await self.flush()
        await fail_later()


async def aiohttp_handler(request):
    await web.StreamResponse().prepare(request)
    await fail_later()


@pytest.mark.parametrize(
    ("kind", "app", "transport"),
    [
        ("asgi", asgi_app, "memory"),
        ("tornado", tornado.web.Application([("/", Page)]), "socket"),
        ("aiohttp", aiohttp_handler, "socket"),
    ],
)
def test_a_later_error_fails_the_test(kind, app, transport, monkeypatch):
    monkeypatch.setattr(running_calls, "APP_GRACE", GRACE)
    monkeypatch.setattr(asgi_exchange, "APP_GRACE", GRACE)
    monkeypatch.setattr("asynctest_kit.frameworks.aiohttp_engine.APP_GRACE", GRACE)

    class Case(AsyncHTTPTestCase, transport=transport):
        app_kind = kind

        def get_app(self):
            return app

        def test(self):
            assert self.fetch("/", method="HEAD").code == 200

    run(Case).check("error", "Boom: later")
