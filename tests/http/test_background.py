"""What goes on out of the test's sight: work after a response, hidden crashes, no request."""

import unittest

import anyio
import falcon.asgi
import pytest
from starlette.background import BackgroundTask
from starlette.responses import Response

from asynctest_kit import AsyncTestCase
from asynctest_kit.apps.running_calls import APP_GRACE
from asynctest_kit.backends.flag import Flag
from asynctest_kit.client.clients import AsyncTestClient, TestClient
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.http.errors import WebSocketClosed
from tests.http.support import http_only, on_every_backend, run


def with_background(work):
    return http_only(Response("ok", background=BackgroundTask(work)))


@on_every_backend
def test_it_can_be_waited_for(asgi_way):
    _, transport, backend = asgi_way
    done = []

    async def main():
        gate = anyio.Event()

        async def work():
            await gate.wait()
            await anyio.sleep(0.01)
            done.append(True)

        async with AsyncTestClient(with_background(work), transport=transport) as client:
            assert [(await client.get()).text for _ in range(2)] == ["ok", "ok"]
            gate.set()
            await client.wait_for_background()
            assert done == [True, True]

    run(backend, main)


@on_every_backend
def test_the_wait_shows_where_it_is_stuck(open_client, asgi_way):
    async def send_the_email():
        await sent.wait()

    sent = Flag()
    client = open_client(with_background(send_the_email), asgi_way)
    client.get()
    with pytest.raises(DeadlineExceeded, match=r"(?s)background work.*send_the_email"):
        client.wait_for_background(timeout=0.05)
    sent.set()


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_without_a_with_block_slow_work_still_ends_and_its_error_is_raised(transport):
    async def work():
        await anyio.sleep(APP_GRACE + 0.2)
        raise KeyError("late")

    with pytest.raises(KeyError, match="late"):
        TestClient(with_background(work), transport=transport).get()


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_without_a_with_block_endless_work_is_cancelled(transport):
    client = TestClient(with_background(anyio.sleep_forever), transport=transport, timeout=0.5)
    with pytest.warns(RuntimeWarning, match="GET / was still running after 0.5 seconds"):
        assert client.get().text == "ok"


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_the_crash_that_falcon_hides_behind_a_close(transport):
    class Chat:
        async def on_websocket(self, request, socket):
            await socket.accept()
            raise KeyError(await socket.receive_text())

    app = falcon.asgi.App()
    app.add_route("/", Chat())
    with TestClient(app, transport=transport) as client:
        with client.websocket():
            pass  # a disconnect is no error
        with client.websocket() as socket:
            socket.send_text("oops")
            with pytest.raises(WebSocketClosed) as caught:
                socket.receive()
    assert repr(caught.value.__cause__) == "KeyError('oops')"


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_a_generator_that_falcon_drops_is_closed_when_the_stream_is_left(transport):
    closed = []

    async def ticks():
        try:
            while True:
                yield falcon.asgi.SSEvent(text="tick")
        finally:
            closed.append(True)

    class Ticks:
        async def on_get(self, request, response):
            response.sse = ticks()

    app = falcon.asgi.App()
    app.add_route("/", Ticks())
    with TestClient(app, transport=transport) as client:
        with client.stream("GET") as response:
            assert next(response.events()).data == "tick"
        assert closed


def test_a_stream_that_is_never_opened_fails_the_test():
    class Forgetful(AsyncTestCase):
        def runTest(self):
            TestClient(with_background(print)).stream("GET")

    result = unittest.TestResult()
    Forgetful().run(result)
    [(_, report)] = result.errors + result.failures
    assert "was never opened" in report
