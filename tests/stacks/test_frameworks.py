"""One small app, written in Quart, Litestar and Sanic."""

import asyncio
import contextlib
import uuid

import litestar
import pytest
import quart
import sanic
from litestar.background_tasks import BackgroundTask
from litestar.params import FromPath

from asynctest_kit import AsyncHTTPTestCase, gen_test
from tests.inner import run


async def send_bill(log, people, delay):
    await asyncio.sleep(delay)
    log.append(12 // people)


def quart_app(log):
    app = quart.Quart(__name__)

    @app.while_serving
    async def lifespan():
        log.append("started")
        yield

    @app.get("/share/<int:people>")
    async def share(people):
        return {"each": 12 // people}

    @app.post("/bill/<int:people>/<int:delay>")
    async def bill(people, delay):
        app.add_background_task(send_bill, log, people, delay)
        return {}

    @app.websocket("/shout")
    async def shout():
        await quart.websocket.send((await quart.websocket.receive()).upper())

    return app


def litestar_app(log):
    @contextlib.asynccontextmanager
    async def lifespan(app):
        log.append("started")
        yield

    @litestar.get("/share/{people:int}")
    async def share(people: FromPath[int]) -> dict:
        return {"each": 12 // people}

    @litestar.post("/bill/{people:int}/{delay:int}")
    async def bill(people: FromPath[int], delay: FromPath[int]) -> litestar.Response:
        return litestar.Response({}, background=BackgroundTask(send_bill, log, people, delay))

    @litestar.websocket("/shout")
    async def shout(socket: litestar.WebSocket) -> None:
        await socket.accept()
        await socket.send_text((await socket.receive_text()).upper())
        await socket.close()

    return litestar.Litestar([share, bill, shout], lifespan=[lifespan], logging_config=None)


def sanic_app(log):
    sanic.Sanic.test_mode = True
    app = sanic.Sanic(f"app{uuid.uuid4().hex}", configure_logging=False)

    @app.before_server_start
    async def start(app):
        log.append("started")

    @app.get("/share/<people:int>")
    async def share(request, people):
        return sanic.json({"each": 12 // people})

    @app.post("/bill/<people:int>/<delay:int>")
    async def bill(request, people, delay):
        response = await request.respond(content_type="application/json")
        await response.send("{}", end_stream=True)
        await send_bill(log, people, delay)

    @app.websocket("/shout")
    async def shout(request, socket):
        await socket.send((await socket.recv()).upper())

    return app


class EachFramework:
    def get_app(self):
        self.log = []
        return type(self).make_app(self.log)

    def test_a_request_after_the_lifespans_start(self):
        self.assertEqual((self.fetch("/share/4").json, self.log), ({"each": 3}, ["started"]))

    def test_an_unknown_path_is_no_error(self):
        response = self.fetch("/none")
        self.assertEqual((response.code, response.app_error), (404, None))

    def test_a_crash(self):
        response = self.fetch("/share/0")
        self.assertEqual(response.code, 500)
        self.assertIsInstance(response.app_error, ZeroDivisionError)

    @gen_test(raise_app_errors=True)
    async def test_a_crash_is_raised(self):
        with self.assertRaises(ZeroDivisionError):
            await self.fetch("/share/0")

    async def test_a_websocket(self):
        async with self.http_client.websocket("/shout") as socket:
            await socket.send_text("tea")
            self.assertEqual(await socket.receive_text(), "TEA")

    @gen_test(virtual_time=True)
    async def test_work_after_the_response(self):
        await self.http_client.post("/bill/6/3600")
        self.assertEqual(self.log, ["started"])
        await asyncio.sleep(3601)
        self.assertEqual(self.log, ["started", 2])


class Quart(EachFramework, AsyncHTTPTestCase, check_leaks=True):
    make_app = quart_app


class Litestar(EachFramework, AsyncHTTPTestCase, check_leaks=True):
    make_app = litestar_app


class Sanic(EachFramework, AsyncHTTPTestCase, check_leaks=True):
    make_app = sanic_app


class QuartInMemory(Quart, transport="memory"):
    pass


class LitestarInMemory(Litestar, transport="memory"):
    pass


class SanicInMemory(Sanic, transport="memory"):
    pass


@pytest.mark.parametrize("transport", ["socket", "memory"])
@pytest.mark.parametrize("make_app", [quart_app, litestar_app, sanic_app])
def test_a_crash_after_the_response_fails_the_test(make_app, transport):
    class Case(AsyncHTTPTestCase, transport=transport):
        def get_app(self):
            return make_app([])

        async def test_it(self):
            self.assertLess((await self.http_client.post("/bill/0/1")).code, 300)

    run(Case).check("error", "ZeroDivisionError")
