"""What the faults do in detail, and how a test that has a network fails."""

import _socket
import asyncio
import contextlib
import socket
import sys

import aiohttp
import anyio
import httpx
import pytest
import websockets.asyncio.client
from anyio.streams.buffered import BufferedByteReceiveStream
from hypothesis import given, settings, strategies
from starlette.applications import Starlette
from starlette.responses import Response, StreamingResponse
from starlette.routing import Route

from asynctest_kit import AsyncTestCase, AsyncTestClient, gen_test
from tests.inner import BACKENDS, run
from tests.network.clients import CLIENTS
from tests.network.support import ANSWER, App, outcome, passes
from tests.network.test_every_client import error_of
from tests.network.test_reaching import NOBODY

VIRTUAL = ("asyncio", "trio")


@pytest.mark.parametrize("backend", VIRTUAL)
def test_faults_come_in_order_and_back_off_takes_no_time(backend):
    @passes(backend, virtual_time=True, timeout=20)
    async def test(self):
        pay = await self.network.serve("https://pay.test", App())
        pay.fail("hang")
        pay.fail("lose_response", times=2)
        pay.fail("refuse")
        pay.fail("truncate")
        pay.fail("dns", times=0)
        errors = []
        async with CLIENTS["httpx"]("https://pay.test/", NOBODY) as post:
            for _ in range(5):
                errors.append((await error_of(post(30)))[0])
                await anyio.sleep(60)
            self.assertEqual(await post(), ANSWER)
        expected = "ReadTimeout ReadError ReadError ConnectError RemoteProtocolError"
        self.assertEqual(errors, expected.split())
        self.assertEqual(len(pay.requests), 4)
        self.assertAlmostEqual(self.clock.time(), 330, delta=5)


@pytest.mark.parametrize("backend", VIRTUAL)
def test_a_long_body_is_late_once_and_a_request_arrives_after_its_client_gave_up(backend):
    @passes(backend, virtual_time=True, timeout=30)
    async def test(self):
        pay = await self.network.serve("http://pay.test", App())
        pay.latency = 10
        async with httpx.AsyncClient(verify=NOBODY) as client:
            await client.post("http://pay.test", content=bytes(5_000_000), timeout=60)
            self.assertAlmostEqual(self.clock.time(), 20, delta=3)
            with self.assertRaises(httpx.ReadTimeout):
                await client.post("http://pay.test", timeout=4)
        self.assertEqual(len(pay.requests), 1)
        await anyio.sleep(7)
        self.assertEqual(len(pay.requests), 2)


@pytest.mark.parametrize("method", ["GET", "POST"])
@pytest.mark.parametrize("fault", ["dns", "refuse"])
def test_a_client_that_misses_the_close_of_its_connection_still_fails_once(method, fault):
    @passes()
    async def test(self):
        pay = await self.network.serve("http://pay.test", App())
        async with aiohttp.ClientSession() as session:
            await (await session.request(method, "http://pay.test")).read()
            pay.fail(fault)
            with self.assertRaises(aiohttp.ClientConnectionError):
                await session.request(method, "http://pay.test")
            await (await session.request(method, "http://pay.test")).read()
        self.assertEqual(len(pay.requests), 2)


async def chunks():
    yield b"one"
    await anyio.Event().wait()


SHAPES = Starlette(
    routes=[
        Route("/empty", lambda request: Response(status_code=204)),
        Route("/byte", lambda request: Response(b"x")),
        Route("/endless", lambda request: StreamingResponse(chunks())),
        Route("/nothing", lambda request: StreamingResponse(iter(()))),
    ]
)


@pytest.mark.parametrize("fault", ["truncate", "lose_response"])
def test_no_broken_response_looks_whole(fault):
    @passes()
    async def test(self):
        host = await self.network.serve("http://a.test", SHAPES)
        calls = [("GET", route.path) for route in SHAPES.routes] + [("HEAD", "/byte")]
        async with httpx.AsyncClient(verify=NOBODY) as client:
            for method, path in calls:
                host.fail(fault)
                with self.assertRaises((httpx.RemoteProtocolError, httpx.ReadError), msg=path):
                    await client.request(method, f"http://a.test{path}")
        host.fail(fault)  # only the close would end this body
        reader, writer = await asyncio.open_connection("a.test", 80)
        writer.write(b"GET /endless HTTP/1.0\r\n\r\n")
        with self.assertRaises(ConnectionResetError):
            await reader.read()


def test_pipelined_requests_and_100_continue_are_told_apart():
    get = b"GET /%d HTTP/1.1\r\nHost: a.test\r\n\r\n"
    post = b"POST / HTTP/1.1\r\nHost: a.test\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\n"

    @passes()
    async def test(self):
        host = await self.network.serve("http://a.test", App())
        async with await anyio.connect_tcp("a.test", 80) as stream:
            reader = BufferedByteReceiveStream(stream)
            await stream.send(get % 1 + get % 2 + (get % 3)[:9])
            for _ in range(2):
                await reader.receive_until(ANSWER, 1000)
            await stream.send((get % 3)[9:])
            await reader.receive_until(ANSWER, 1000)
            host.fail("lose_response")
            await stream.send(post)
            self.assertIn(b"100", await reader.receive_until(b"\r\n\r\n", 1000))
            await stream.send(b"hi")
            with self.assertRaises(anyio.BrokenResourceError):
                await reader.receive()
        self.assertEqual([each.path for each in host.requests], ["/1", "/2", "/3", "/"])
        self.assertEqual(host.requests[-1].body, b"hi")


def test_what_is_not_http_reaches_the_server_as_it_is():
    @passes()
    async def test(self):
        await self.network.serve("http://a.test", App())
        with self.assertLogs("uvicorn.error"):
            async with await anyio.connect_tcp("a.test", 80) as stream:
                await stream.send(b"nonsense\r\n\r\n")
                self.assertIn(b" 400 ", await stream.receive())


@pytest.mark.parametrize(
    ("fault", "arrives"), [("reset", 0), ("lose_response", 1), ("truncate", 1), ("down", 0)]
)
def test_a_fault_hits_the_next_message_of_an_open_websocket_and_not_a_ping(fault, arrives):
    @passes()
    async def test(self):
        app = App()
        chat = await self.network.serve("ws://chat.test", app)
        async with websockets.asyncio.client.connect("ws://chat.test") as connection:
            if fault == "down":
                chat.down()
            else:
                chat.fail(fault)
                await (await connection.ping())
            with self.assertRaises(websockets.ConnectionClosedError):
                await connection.send("hello")
                await connection.recv()
        self.assertEqual(app.scopes[0].get("messages", 0), arrives)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere such a connection is reset")
@pytest.mark.parametrize("backend", BACKENDS)
def test_a_host_that_is_down_refuses_at_its_real_address_too(backend):
    @passes(backend)
    async def test(self):
        pay = await self.network.serve("http://pay.test", App())
        async with AsyncTestClient("http://{}:{}".format(*pay.address)) as client:
            for _ in range(2):
                pay.down()
                pay.down()
                with socket.socket() as sock, self.assertRaises(ConnectionRefusedError):
                    _socket.socket.connect(sock, pay.address)
                await anyio.sleep(0.01)
                pay.up()
                pay.up()
                self.assertEqual((await client.get("/")).body, ANSWER)


def test_a_fault_that_is_never_met_fails_the_test():
    @outcome(strict=False)
    async def result(self):
        pay = await self.network.serve("http://pay.test", App())
        pay.fail("reset", times=3)
        pay.fail("hang")
        async with CLIENTS["kit"]("http://pay.test/", None) as post:
            await error_of(post())

    result.check(
        "fail",
        "pay.test: fail('reset', times=3) at ",
        "test_faults.py",
        "was met 1 of 3 times",
        "was never met",
        "the connection to pay.test was reset before POST / arrived",
    )


@pytest.mark.parametrize(("ending", "expected"), [("fail", "fail"), ("skipTest", "skip")])
def test_a_test_that_ends_early_is_not_blamed_for_its_faults(ending, expected):
    @outcome()
    def result(self):
        self.network.serve("http://pay.test", App()).fail("reset")
        getattr(self, ending)("on purpose")

    assert "never met" not in result.check(expected, "on purpose").report


def test_each_failure_shows_the_last_events():
    @outcome()
    async def result(self):
        await self.network.serve("http://pay.test", App())
        async with AsyncTestClient("http://pay.test") as client:
            for number in range(45):
                await client.get(f"/{number}?secret=1")
                if number in (0, 44):
                    with self.subTest(number):
                        self.fail()

    result.check("fail fail", "pay.test answered GET /0 with 200", "... 5 earlier events", "/44")
    assert "secret" not in result.report


def asserting_apps():
    import flask
    import tornado.web
    from aiohttp import web

    def check(*_):
        assert "paid" == "free"

    async def check_async(*_):
        check()

    wsgi = flask.Flask(__name__)
    wsgi.route("/")(check)
    own = web.Application()
    own.router.add_get("/", check_async)
    handler = type("Handler", (tornado.web.RequestHandler,), {"get": check})
    return {
        "asgi": Starlette(routes=[Route("/", check_async)]),
        "wsgi": wsgi,
        "aiohttp": own,
        "tornado": tornado.web.Application([("/", handler)]),
    }


@pytest.mark.parametrize("strict", [True, False, "warn"])
@pytest.mark.parametrize("kind", ["asgi", "wsgi", "aiohttp", "tornado"])
def test_a_failed_assert_in_a_fake_app_fails_the_test(kind, strict):
    @outcome(strict=strict)
    async def result(self):
        await self.network.serve("http://pay.test", asserting_apps()[kind])
        async with AsyncTestClient("http://pay.test") as client:
            self.assertEqual((await client.get("/")).code, 500)

    result.check("fail", '"paid" == "free"', "raised in the fake app at http://pay.test")


def test_another_error_of_a_fake_app_is_only_its_500():
    async def breaks(request):
        raise KeyError("out of order")

    @passes()
    async def test(self):
        await self.network.serve("http://pay.test", Starlette(routes=[Route("/", breaks)]))
        async with httpx.AsyncClient(verify=NOBODY) as client:
            self.assertEqual((await client.get("http://pay.test")).status_code, 500)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_hang_with_no_timeout_is_one_failure_that_names_the_fault(backend):
    class Case(AsyncTestCase, backends=(backend,), timeout=30):
        async def asyncSetUp(self):
            (await self.network.serve("http://pay.test", App())).fail("hang")

        @gen_test(timeout=0.5)
        async def test_it(self):
            async with CLIENTS["connect_tcp"]("http://pay.test/charge", None) as post:
                await post(None)

    run(Case).check("fail", "timed out", "POST /charge never reached pay.test")


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda host: host.fail("timeout"), ValueError, "The faults are 'dns', 'refuse'"),
        (lambda host: host.fail("reset", -1), ValueError, "a whole number"),
        (lambda host: host.fail("reset", float("inf")), ValueError, "use down"),
        (lambda host: host.fail("dns"), ValueError, "is an address"),
        (lambda host: setattr(host, "latency", float("nan")), ValueError, "finite number"),
        (lambda host: setattr(host, "latency", "1s"), ValueError, "finite number"),
        (lambda host: setattr(host, "latancy", 1), AttributeError, "latancy"),
    ],
)
def test_bad_arguments(call, error, words):
    @passes()
    def test(self):
        host = self.network.serve("http://192.0.2.1", App())
        self.assertRaisesRegex(error, words, call, host)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("check_leaks", [False, True])
def test_a_client_that_is_left_running_is_cancelled_before_its_host_goes(backend, check_leaks):
    said_goodbye = []

    @outcome(backend, check_leaks=check_leaks)
    async def result(self):
        await self.network.serve("http://pay.test", App())
        is_connected = anyio.Event()

        async def listen():
            async with await anyio.connect_tcp("pay.test", 80) as stream:
                is_connected.set()
                try:
                    await stream.receive()
                finally:
                    said_goodbye.append(sys.exc_info()[0] is anyio.get_cancelled_exc_class())

        self.io_loop.add_callback(listen)
        await is_connected.wait()

    result.check(*(("fail", "listen") if check_leaks else ("pass",)))
    assert said_goodbye == [True]


def test_each_example_must_meet_its_own_faults():
    class Case(AsyncTestCase, timeout=30):
        async def asyncSetUp(self):
            self.pay = await self.network.serve("http://pay.test", App())

        @settings(derandomize=True, database=None, deadline=None, phases=["generate", "shrink"])
        @given(strategies.integers(0, 5))
        async def test(self, times):
            self.pay.fail("refuse", times)
            for _ in range(2):
                with contextlib.suppress(OSError):
                    await (await anyio.connect_tcp("pay.test", 80)).aclose()

    run(Case).check("fail", "was met 2 of 3 times", "times=3,")


@pytest.mark.parametrize("encoding", ["gzip", "deflate"])
def test_the_json_of_a_compressed_request_is_read(encoding):
    @passes()
    async def test(self):
        pay = await self.network.serve("http://pay.test", App())
        async with aiohttp.ClientSession() as session:
            await session.post("http://pay.test/", json={"cents": 5}, compress=encoding)
        self.assertEqual(pay.requests[0].json, {"cents": 5})
