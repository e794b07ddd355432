"""Every client meets every fault, and gets the error that real sockets give it."""

import contextlib
import functools
import ssl

import anyio
import pytest

from asynctest_kit.sockets import tls
from tests.network.clients import BODY, CLIENTS, KEEP_ALIVE, PAIRS
from tests.network.real_server import real_server
from tests.network.support import ANSWER, App, passes
from tests.network.tripwire import UNKNOWN

AT_ONCE = ("dns", "refuse", "reset", "lose_response", "truncate")
REACH_THE_APP = ("lose_response", "truncate")
CASES = [(*pair, "https") for pair in PAIRS] + [(c, b, "http") for c, b in PAIRS if b == "asyncio"]
VIRTUAL = [(name, backend) for name, backend in PAIRS if backend != "uvloop"]


@functools.cache
def trusting_nobody():
    """A client's context that is older than the test. The default ones take long to load."""
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


async def error_of(attempt):
    """Return the types of the error, and of its cause."""
    try:
        await attempt
    except Exception as error:
        return type(error).__name__, type(error.__cause__).__name__
    raise AssertionError("The attempt got through.")


def real_errors(name, backend, scheme, faults, seconds=30):
    errors = {}

    @passes(backend, timeout=30)
    async def without_the_network(self):
        for fault in faults:
            unknown = contextlib.nullcontext(f"{scheme}://{UNKNOWN}/charge")
            with unknown if fault == "dns" else real_server(fault, scheme) as url:
                async with CLIENTS[name](url, tls.client_context()) as post:
                    errors[fault] = await error_of(post(seconds))

    return errors


@pytest.mark.parametrize(("name", "backend", "scheme"), CASES)
def test_faults_that_show_at_once(name, backend, scheme):
    real = real_errors(name, backend, scheme, AT_ONCE)

    @passes(backend, timeout=30, check_leaks=True)
    async def with_the_network(self):
        app, url = App(), f"{scheme}://pay.test/charge"
        pay = await self.network.serve(f"{scheme}://pay.test", app)
        for fault in AT_ONCE:
            async with CLIENTS[name](url, trusting_nobody()) as post:
                for connection in ("new", "kept") if name in KEEP_ALIVE else ("new",):
                    before = len(app.scopes)
                    pay.fail(fault)
                    if name == "aiohttp":
                        await anyio.sleep(0.002)  # it sees a close only when the loop has run
                    error = await error_of(post())
                    if (name, fault, connection) != ("aiohttp", "dns", "kept"):  # it has a cache
                        self.assertEqual(error, real[fault], (fault, connection))
                    self.assertEqual(len(app.scopes) - before, fault in REACH_THE_APP, fault)
                    self.assertEqual(await post(), ANSWER)
        async with CLIENTS[name](url, trusting_nobody()) as post:
            await post()
            pay.down()
            await error_of(post())
            self.assertEqual(await error_of(post()), real["refuse"])
            pay.up()
            self.assertEqual(await post(), ANSWER)
        self.assertEqual(len(pay.requests), len(app.scopes))
        self.assertEqual(pay.requests[0].body, b"" if name == "websockets" else BODY)


@pytest.mark.parametrize(("name", "backend"), VIRTUAL)
def test_hangs_and_latency_on_virtual_time(name, backend):
    real = real_errors(name, backend, "http", ["hang"], 0.05)

    @passes(backend, virtual_time=True, check_leaks=True)
    async def with_the_network(self):
        app = App()
        pay = await self.network.serve("https://pay.test", app)
        async with CLIENTS[name]("https://pay.test/charge", trusting_nobody()) as post:
            for reached in range(2):  # a new connection, then a kept one
                pay.fail("hang")
                began = self.clock.time()
                self.assertEqual((await error_of(post(30)))[0], real["hang"][0])
                self.assertAlmostEqual(self.clock.time() - began, 30, delta=2)
                self.assertEqual(len(app.scopes), reached)
                self.assertEqual(await post(), ANSWER)
            pay.latency, began = 4, self.clock.time()
            self.assertEqual(await post(), ANSWER)
            # A WebSocket has a handshake, a message and a close.
            trips = 3 if name == "websockets" else 1
            self.assertAlmostEqual(self.clock.time() - began, 8 * trips, delta=2)


@pytest.mark.slow
@pytest.mark.parametrize("name", CLIENTS)
def test_hangs_and_latency_on_real_time(name):
    real = real_errors(name, "uvloop", "http", ["hang"], 0.05)

    @passes("uvloop", timeout=30)
    async def with_the_network(self):
        pay = await self.network.serve("https://pay.test", App())
        async with CLIENTS[name]("https://pay.test/charge", trusting_nobody()) as post:
            await post()
            pay.fail("hang")
            self.assertEqual((await error_of(post(1)))[0], real["hang"][0])
            pay.latency, began = 0.05, anyio.current_time()
            self.assertEqual(await post(), ANSWER)
            self.assertGreater(anyio.current_time() - began, 0.095)
            self.assertEqual(len(pay.requests), 2)
