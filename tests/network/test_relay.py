"""A relay in front of a service whose protocol the kit doesn't know."""

import contextlib
import socket
import socketserver
import threading

import anyio
import pytest

from tests.inner import BACKENDS
from tests.network.support import outcome, passes

BROKEN = (anyio.BrokenResourceError, anyio.EndOfStream)


class Shouter(socketserver.StreamRequestHandler):
    """Speaks first, answers each line in capitals, and says goodbye after the client's end."""

    def handle(self):
        with contextlib.suppress(OSError):
            self.wfile.write(b"hello\n")
            for line in self.rfile:
                self.server.lines.append(line)
                self.wfile.write(line.upper())
            self.wfile.write(b"bye\n")


@pytest.fixture
def service():
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Shouter) as server:
        server.lines, server.daemon_threads = [], True
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


@contextlib.asynccontextmanager
async def connected(name="db.test", port=5432):
    async with await anyio.connect_tcp(name, port) as stream:
        assert await stream.receive() == b"hello\n"
        yield stream


async def ask(stream, line=b"query\n"):
    await stream.send(line)
    return await stream.receive()


@pytest.mark.parametrize("backend", BACKENDS)
def test_each_fault_on_an_open_connection(backend, service):
    @passes(backend)
    async def test(self):
        db = await self.network.relay("db.test:5432", to=service.server_address)
        for fault in "reset", "lose_response", "truncate":
            async with connected() as stream:
                self.assertEqual(await ask(stream), b"QUERY\n")
                db.fail(fault)
                with self.assertRaises(BROKEN):
                    self.assertEqual(await ask(stream, f"{fault}\n".encode()), b"TRUN")
                    await stream.receive()
        self.assertEqual(set(service.lines), {b"query\n", b"lose_response\n", b"truncate\n"})
        for fault in "dns", "refuse", "down":
            async with connected() as stream:
                db.down() if fault == "down" else db.fail(fault)
                with self.assertRaises(BROKEN):
                    await stream.receive()
            with self.assertRaises(socket.gaierror if fault == "dns" else OSError):
                await anyio.connect_tcp("db.test", 5432)
        db.up()
        async with connected() as stream:
            await stream.send_eof()
            self.assertEqual(await stream.receive(), b"bye\n")
        with self.assertRaisesRegex(AttributeError, "is a relay"):
            db.requests  # noqa: B018


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_latency_and_a_hang_on_virtual_time(backend, service):
    @passes(backend, virtual_time=True)
    async def test(self):
        db = await self.network.relay("db.test:5432", to=service.server_address)
        async with connected() as stream:
            db.latency = 50
            self.assertEqual(await ask(stream), b"QUERY\n")
            self.assertAlmostEqual(self.clock.time(), 100, delta=5)
            db.fail("hang")
            with self.assertRaises(TimeoutError), anyio.fail_after(600):
                await ask(stream)
        self.assertEqual(len(service.lines), 1)


def test_a_relay_can_stand_at_the_services_own_address(service):
    port = service.server_address[1]

    @passes()
    async def test(self):
        db = await self.network.relay(f"localhost:{port}", to=("localhost", port))
        for name in "localhost", "127.0.0.1":
            db.fail("reset")
            async with connected(name, port) as stream:
                with self.assertRaises(BROKEN):
                    await ask(stream)


def test_a_connection_from_c_is_reset_in_place_of_a_refusal(service):
    @passes()
    async def test(self):
        db = await self.network.relay("db.test:5432", to=service.server_address)
        async with connected():
            db.fail("refuse")
        with self.assertRaises((*BROKEN, OSError)):
            async with connected(*db.address):
                pass
        async with connected(*db.address) as stream:
            self.assertEqual(await ask(stream), b"QUERY\n")


def test_a_service_that_is_not_there_is_named():
    with socket.socket() as absent:
        absent.bind(("127.0.0.1", 0))

        @outcome()
        async def result(self):
            await self.network.relay("db.test:5432", to=absent.getsockname())
            async with connected():
                pass

    result.check("error", "db.test:5432 could not connect to its service at 127.0.0.1:")
