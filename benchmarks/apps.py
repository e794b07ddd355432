"""The same small answer from each kind of app."""

from collections.abc import Callable, Iterable
from typing import Any

import aiohttp.web
import tornado.web

BODY = b"hello"


async def asgi(scope: Any, receive: Any, send: Any) -> None:
    """An ASGI app with lifespan support and no framework, so that only the tool is measured."""
    if scope["type"] == "lifespan":
        for phase in ("lifespan.startup", "lifespan.shutdown"):
            while (await receive())["type"] != phase:
                pass
            await send({"type": f"{phase}.complete"})
        return
    headers = [(b"content-type", b"text/plain"), (b"content-length", b"5")]
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    await send({"type": "http.response.body", "body": BODY})


def wsgi(environ: Any, start_response: Callable[..., object]) -> Iterable[bytes]:
    """A WSGI app with no framework."""
    start_response("200 OK", [("Content-Type", "text/plain"), ("Content-Length", "5")])
    return [BODY]


class _Hello(tornado.web.RequestHandler):
    def get(self) -> None:
        self.write(BODY)


def make_tornado() -> tornado.web.Application:
    """Return a Tornado app."""
    return tornado.web.Application([("/", _Hello)])


async def _hello(request: aiohttp.web.Request) -> aiohttp.web.Response:
    return aiohttp.web.Response(body=BODY)


def make_aiohttp() -> aiohttp.web.Application:
    """Return an aiohttp app."""
    app = aiohttp.web.Application()
    app.router.add_get("/", _hello)
    return app
