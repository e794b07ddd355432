"""The WebSocket simulator, against real Falcon apps."""

import asyncio
import os
import random
from unittest import mock

import falcon
import falcon.asgi
import falcon.testing
import pytest

from asynctest_kit import AsyncTestCase
from asynctest_kit.compat import falcon as testing
from asynctest_kit.core.errors import DeadlineExceeded


def conductor_for(responder, helpers=testing):
    class Resource:
        async def on_websocket(self, req, ws):
            await responder(ws)

    app = falcon.asgi.App()
    app.add_route("/", Resource())
    app.add_route("/plain", helpers.SimpleTestResourceAsync())
    return helpers.ASGIConductor(app)


async def silent(ws):
    await ws.accept()
    await ws.receive_text()


class TestConversation(AsyncTestCase, check_leaks=True):
    async def test_every_kind_of_message_goes_both_ways(self):
        async def echo(ws):
            await ws.accept("chat", {"X-Room": "7"})
            for _ in range(2):
                await ws.send_text(await ws.receive_text())
                await ws.send_data(await ws.receive_data())
            await ws.receive_text()

        async with conductor_for(echo).websocket(subprotocols=["chat"]) as ws:
            assert (ws.ready, ws.subprotocol, ws.headers) == (True, "chat", [(b"x-room", b"7")])
            for kind, value in ("text", "é"), ("data", b"\0"), ("json", [1]), ("msgpack", [b"2"]):
                await getattr(ws, f"send_{kind}")(value)
                assert await getattr(ws, f"receive_{kind}")() == value
        assert (ws.closed, ws.close_code) == (True, 1000)

    async def test_the_wrong_kind_of_payload_is_an_error(self):
        async def binary(ws):
            await ws.accept()
            await ws.send_data(b"1")
            await ws.receive_text()

        async with conductor_for(binary).simulate_ws() as ws:
            with pytest.raises(falcon.PayloadTypeError, match="Expected TEXT"):
                await ws.receive_text()
            with pytest.raises(TypeError, match="send_data"):
                await ws.send_text(b"bytes")
            with pytest.raises(TypeError, match="send_text"):
                await ws.send_data("text")

    async def test_a_close_reaches_the_other_side(self):
        codes = []

        async def responder(ws):
            await ws.accept()
            try:
                await ws.close(4001, await ws.receive_text())
            except falcon.WebSocketDisconnected as gone:
                codes.append(gone.code)

        async with conductor_for(responder).simulate_ws(spec_version="2.3") as ws:
            await ws.send_text("bye")
            with pytest.raises(falcon.WebSocketDisconnected):
                await ws.receive_text()
        assert (ws.close_code, ws.close_reason) == (4001, "bye")
        async with conductor_for(responder).simulate_ws() as ws:
            await ws.close(4002)
        assert codes == [4002]

    async def test_each_refusal_has_its_own_exception(self):
        async def refuses(ws):
            await ws.close()

        async def crashes(ws):
            raise KeyError

        for responder, path, error, code in [
            (refuses, "/", falcon.WebSocketDisconnected, 3403),
            (crashes, "/", falcon.WebSocketServerError, 1011),
            (refuses, "/missing", falcon.WebSocketPathNotFound, 3404),
            (refuses, "/plain", falcon.WebSocketHandlerNotFound, 3405),
        ]:
            with pytest.raises(error) as caught:
                await self.enterAsyncContext(conductor_for(responder).simulate_ws(path))
            assert (type(caught.value), caught.value.code) == (error, code)

    async def test_a_message_after_a_long_silence_wakes_the_client(self):
        async def late(ws):
            await ws.accept()
            await ws.send_text(await asyncio.sleep(0.05, "late"))
            await ws.receive_text()

        async with conductor_for(late).simulate_ws() as ws:
            assert await ws.receive_text() == "late"


class TestHangs(AsyncTestCase, check_leaks=True):
    async def test_a_handshake_or_a_close_that_never_ends_times_out(self):
        async def undecided(ws):
            await asyncio.Event().wait()

        async def lingers(ws):
            await ws.accept()
            await asyncio.Event().wait()

        for responder in undecided, lingers:
            with pytest.raises(TimeoutError, match=f">.{responder.__name__}"):
                async with conductor_for(responder).simulate_ws(timeout=0.05):
                    pass

    async def test_a_message_that_never_comes_is_reported(self):
        with pytest.raises(DeadlineExceeded, match=r"(?s)WebSocket message.* in silent"):
            async with conductor_for(silent).simulate_ws() as ws:
                with mock.patch.dict(os.environ, ASYNC_TEST_TIMEOUT="0.1"):
                    await ws.receive_text()

    async def test_a_crash_of_the_app_ends_the_wait(self):
        async def app(scope, receive, send):
            await receive()
            if scope["path"] == "/open":
                await send({"type": "websocket.accept"})
                await receive()
            raise KeyError(scope["path"])

        for path in "/", "/open":
            with pytest.raises(KeyError, match=path):
                async with testing.ASGIConductor(app).simulate_ws(path) as ws:
                    await ws.send_text("go")
                    await ws.receive_text()


class TestTiming(AsyncTestCase, strict=False, timeout=60):
    async def test_scripted_conversations_end_as_on_falcons_simulator(self):
        """Who closes first, and which messages get through, depends on single turns of the loop."""
        dice = random.Random(5)
        for _ in range(150):
            app = dice.choice(["a", "-a"]) + "".join(dice.choices("-ssr", k=dice.randint(0, 4)))
            client = "".join(dice.choices("-sr", k=dice.randint(0, 4)))
            scripts = app + dice.choice(["", "c", "r"]), client
            assert await play(testing, *scripts) == await play(falcon.testing, *scripts), scripts


async def play(helpers, app_script, client_script):
    """Steps: a accepts, s sends, r receives, c closes, and - passes a turn."""
    heard = {"app": [], "client": []}

    async def act(ws, script, side):
        for number, step in enumerate(script):
            if step == "r":
                heard[side].append(await ws.receive_text())
            elif step == "s":
                await ws.send_text(str(number))
            elif step == "-":
                await asyncio.sleep(0)
            else:
                await (ws.accept() if step == "a" else ws.close())

    async def converse():
        conductor = conductor_for(lambda ws: act(ws, app_script, "app"), helpers)
        try:
            async with conductor.simulate_ws() as ws:
                await act(ws, client_script, "client")
        except falcon.WebSocketDisconnected:
            return "disconnected"

    task = asyncio.create_task(converse())
    for _ in range(80):
        await asyncio.sleep(0)
    outcome = task.result() if task.done() else "stuck"
    task.cancel()
    await asyncio.wait([task])
    return outcome, heard
