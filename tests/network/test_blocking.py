"""Blocking clients: in a synchronous test, on its threads, and where they can't work."""

import asyncio
import concurrent.futures
import contextlib
import socket
import subprocess
import sys
import threading

import anyio.from_thread
import flask
import httpx
import pytest
import requests
import websockets.sync.client

from asynctest_kit import AsyncHTTPTestCase
from tests.inner import BACKENDS, run
from tests.network.clients import SharedContext
from tests.network.support import ANSWER, App, outcome, passes
from tests.network.test_reaching import NOBODY


def post(url="https://pay.test/charge", **options):
    with requests.Session() as session:
        session.trust_env = False
        session.mount("https://", SharedContext(NOBODY))
        return session.post(url, **options).content


@pytest.mark.parametrize("scheme", ["http", "https"])
@pytest.mark.parametrize("backend", BACKENDS)
def test_on_the_thread_of_a_sync_test(backend, scheme):
    url = f"{scheme}://pay.test"

    @passes(backend, timeout=30)
    def test(self):
        pay = self.network.serve(url, App())
        self.assertEqual(post(url, data=bytes(8_000_000)), ANSWER)
        self.assertEqual(len(pay.requests[0].body), 8_000_000)
        with httpx.Client(verify=NOBODY) as client:
            for fault in "dns", "refuse", "reset", "lose_response", "truncate":
                self.assertEqual(client.post(url).content, ANSWER)
                pay.fail(fault)
                self.assertRaises(httpx.TransportError, client.post, url)


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_its_timeouts_follow_virtual_time(backend):
    @passes(backend, virtual_time=True)
    def test(self):
        self.network.serve("https://pay.test", App()).fail("hang")
        self.assertRaises(requests.ReadTimeout, post, timeout=30)
        self.assertAlmostEqual(self.clock.time(), 30, delta=1)


@pytest.mark.parametrize(
    ("backend", "virtual_time"),
    [*((each, False) for each in BACKENDS), ("asyncio", True), ("trio", True)],
)
def test_on_threads_that_a_sync_test_waits_for(backend, virtual_time):
    @passes(backend, virtual_time=virtual_time, timeout=30)
    def test(self):
        pay = self.network.serve("https://pay.test", App())
        thread = threading.Thread(target=post)
        thread.start()
        thread.join()
        with concurrent.futures.ThreadPoolExecutor(3) as pool:
            self.assertEqual(list(pool.map(post, ["https://pay.test"] * 4)), [ANSWER] * 4)
            concurrent.futures.wait([pool.submit(post)])
            pool.submit(post)
        self.assertEqual(len(pay.requests), 7)
        self.assertFalse(threading.Event().wait(0.01))


def test_an_app_on_another_threads_loop_as_under_starlettes_test_client():
    async def call():
        async with httpx.AsyncClient(verify=NOBODY) as client:
            return (await client.get("https://pay.test")).content

    @passes()
    def test(self):
        self.network.serve("https://pay.test", App())
        with anyio.from_thread.start_blocking_portal() as portal:
            self.assertEqual(portal.call(call), ANSWER)


@pytest.mark.parametrize("virtual_time", [False, True])
@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_in_a_wsgi_app_under_test(transport, virtual_time):
    class Case(AsyncHTTPTestCase, transport=transport, virtual_time=virtual_time, timeout=30):
        def get_app(self):
            app = flask.Flask(__name__)
            app.route("/")(post)
            return app

        def test_sync(self):
            self.network.serve("https://pay.test", App())
            self.assertEqual(self.fetch("/").body, ANSWER)

        async def test_async(self):
            await self.network.serve("https://pay.test", App())
            self.assertEqual((await self.fetch("/")).body, ANSWER)

    run(Case).check("pass pass")


def test_the_deadline_fails_the_test_even_if_the_client_swallows_it():
    @outcome(timeout=0.3)
    def result(self):
        service = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        self.network.relay("db.test:1", to=service.getsockname())
        with socket.create_connection(("db.test", 1)) as sock:
            self.assertRaises(BlockingIOError, sock.recv, 1, socket.MSG_DONTWAIT)
            with contextlib.suppress(Exception):
                sock.recv(1)

    result.check("fail", "A blocking client's wait for a host timed out")


def test_one_socket_on_two_threads():
    def talk():
        with websockets.sync.client.connect("wss://chat.test", ssl=NOBODY) as connection:
            for _ in range(5):
                connection.send("hello")
                assert connection.recv() == ANSWER

    @passes()
    async def test(self):
        await self.network.serve("wss://chat.test", App())
        await asyncio.to_thread(talk)


def test_other_sockets_are_left_alone():
    @passes(virtual_time=True)
    def test(self):
        self.network.serve("http://pay.test", App())
        ours, _ = map(self.enterContext, socket.socketpair())
        ours.settimeout(0.01)
        self.assertRaises(TimeoutError, ours.recv, 1)
        self.assertEqual(self.clock.time(), 0)


@pytest.mark.parametrize("backend", BACKENDS)
def test_in_async_code_it_fails_at_once_even_if_the_error_is_swallowed(backend):
    @outcome(backend)
    async def result(self):
        await self.network.serve("http://pay.test", App())
        with self.assertRaises(RuntimeError):
            post("http://pay.test")

    result.check("error", "blocking client", "asyncio.to_thread")


def test_a_wait_that_the_kit_cannot_serve_ends_with_advice():
    code = "import socket, sys; socket.create_connection(sys.argv[1:]).recv(1)"

    @outcome(timeout=0.5)
    def result(self):
        service = self.enterContext(socket.create_server(("127.0.0.1", 0)))
        pay = self.network.relay("pay.test:80", to=service.getsockname())
        command = [sys.executable, "-S", "-c", code, *map(str, pay.address)]
        subprocess.run(command, capture_output=True)

    result.check("fail", "A client waited for pay.test:80 for 0.5 seconds", "Make the test async")
