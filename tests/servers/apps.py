"""One small app of each kind, with the same routes. Each takes a `Probe` to report to."""

import asyncio
import threading
from contextlib import asynccontextmanager

import anyio
import flask
import tornado.web
import tornado.websocket
from aiohttp import web
from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.responses import PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route, WebSocketRoute

from asynctest_kit.backends.flag import Flag

HOUR = 3600


class Boom(Exception):
    pass


class Probe:
    def __init__(self):
        self.entered = Flag()
        self.left = Flag()
        self.release = threading.Event()


def explode(where):
    raise Boom(where)


class Endless:
    """Not a generator, as Starlette abandons those and trio warns of it."""

    def __aiter__(self):
        return self

    async def __anext__(self):
        await anyio.lowlevel.checkpoint()
        return b"x" * 1000


def failing_in(phase):
    async def lifespan(app):
        if phase == "shutdown":
            yield
        explode(phase)

    return Starlette(lifespan=asynccontextmanager(lifespan))


def starlette_app(probe):
    async def hello(request):
        return PlainTextResponse(f"hello over {request.url.scheme}")

    async def echo(request):
        return Response(await request.body())

    async def boom(request):
        explode("early")

    async def late(request):
        async def background():
            explode("late")

        return PlainTextResponse("done", background=BackgroundTask(background))

    async def nap(request):
        await anyio.sleep(HOUR)
        return PlainTextResponse("rested")

    async def hang(request):
        probe.entered.set()
        try:
            await anyio.sleep_forever()
        finally:
            probe.left.set()

    async def endless(request):
        return StreamingResponse(Endless(), background=BackgroundTask(probe.left.set))

    async def socket(ws):
        await ws.accept()
        try:
            while True:
                text = await ws.receive_text()
                await ws.send_text(explode("socket") if text == "boom" else text.upper())
        finally:
            probe.left.set()

    routes = [Route(f"/{f.__name__}", f) for f in (hello, boom, late, nap, hang, endless)]
    return Starlette(
        routes=[*routes, Route("/echo", echo, methods=["POST"]), WebSocketRoute("/socket", socket)]
    )


def flask_app(probe):
    app = flask.Flask("kinds")

    @app.get("/hello")
    def hello():
        return f"hello over {flask.request.scheme}"

    @app.post("/echo")
    def echo():
        return flask.request.get_data()

    @app.get("/boom")
    def boom():
        explode("early")

    @app.get("/late")
    def late():
        response = flask.Response("done")
        response.call_on_close(lambda: explode("late"))
        return response

    @app.get("/hang")
    def hang():
        probe.entered.set()
        probe.release.wait()
        probe.left.set()
        return ""

    @app.get("/endless")
    def endless():
        try:
            while True:
                yield b"x" * 1000
        finally:
            probe.left.set()

    return app


def tornado_app(probe):
    class Pages(tornado.web.RequestHandler):
        async def get(self, name):
            await getattr(self, name, self.missing)()

        def post(self, name):
            self.write(self.request.body)

        async def missing(self):
            raise tornado.web.HTTPError(404)

        async def hello(self):
            self.write(f"hello over {self.request.protocol}")

        async def boom(self):
            explode("early")

        async def late(self):
            self.finish("done")
            explode("late")

        async def nap(self):
            await asyncio.sleep(HOUR)
            self.write("rested")

        async def hang(self):
            probe.entered.set()
            try:
                await asyncio.Event().wait()
            finally:
                probe.left.set()

        async def endless(self):
            try:
                while True:
                    self.write(b"x" * 1000)
                    await self.flush()
                    await asyncio.sleep(0)
            finally:
                probe.left.set()

    class Socket(tornado.websocket.WebSocketHandler):
        def on_message(self, text):
            self.write_message(explode("socket") if text == "boom" else text.upper())

        def on_close(self):
            probe.left.set()

    return tornado.web.Application([("/socket", Socket), ("/(.*)", Pages)])


def aiohttp_app(probe):
    async def hello(request):
        return web.Response(text=f"hello over {request.scheme}")

    async def echo(request):
        return web.Response(body=await request.read())

    async def boom(request):
        explode("early")

    async def late(request):
        response = web.Response(text="done")
        await response.prepare(request)
        await response.write_eof()
        explode("late")

    async def nap(request):
        await asyncio.sleep(HOUR)
        return web.Response(text="rested")

    async def hang(request):
        probe.entered.set()
        try:
            await asyncio.Event().wait()
        finally:
            probe.left.set()

    async def endless(request):
        response = web.StreamResponse()
        await response.prepare(request)
        try:
            while True:
                await response.write(b"x" * 1000)
                await asyncio.sleep(0)
        finally:
            probe.left.set()

    async def socket(request):
        ws = web.WebSocketResponse()
        await ws.prepare(request)
        try:
            async for message in ws:
                text = message.data
                await ws.send_str(explode("socket") if text == "boom" else text.upper())
        finally:
            probe.left.set()
        return ws

    app = web.Application(client_max_size=2**24)
    pages = (hello, boom, late, nap, hang, endless, socket)
    app.add_routes([*(web.get(f"/{f.__name__}", f) for f in pages), web.post("/echo", echo)])
    return app


MAKERS = {"asgi": starlette_app, "wsgi": flask_app, "tornado": tornado_app, "aiohttp": aiohttp_app}
BACKENDS = ("asyncio", "uvloop", "trio")
#: Every kind of app, with each backend that can serve it.
PAIRS = [(k, b) for k in MAKERS for b in BACKENDS if b != "trio" or k in ("asgi", "wsgi")]
ASYNC_PAIRS = [pair for pair in PAIRS if pair[0] != "wsgi"]


async def plain_asgi(scope, receive, send):
    assert scope["type"] == "http"
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": b"plain"})
