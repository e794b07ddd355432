"""Once a test uses the network, only its hosts and loopback can be reached.

conftest.py replaces the resolver and the calls that connect underneath, so a broken guard fails
these tests and reaches nothing. The addresses are those reserved for documentation.
"""

import asyncio
import errno
import socket

import anyio
import httpx
import pytest

from asynctest_kit import TestServer
from tests.inner import BACKENDS
from tests.network.clients import CLIENTS, PAIRS
from tests.network.support import ANSWER, App, outcome, passes
from tests.network.test_every_client import error_of, real_errors, trusting_nobody
from tests.network.tripwire import tripwire

OUTSIDE = "192.0.2.1"


def test_the_tripwire_sees_what_gets_past(monkeypatch):
    with tripwire(monkeypatch) as escaped, socket.socket() as sock:
        with pytest.raises(socket.gaierror):
            socket.getaddrinfo("unserved.test", 80)
        with pytest.raises(PermissionError):
            sock.connect((OUTSIDE, 80))
    assert escaped == ["unserved.test", OUTSIDE]


@pytest.mark.parametrize(("name", "backend"), PAIRS)
def test_every_client_is_kept_on_the_machine(name, backend):
    real = real_errors(name, backend, "https", ["dns"])

    @outcome(backend)
    async def result(self):
        await self.network.serve("https://pay.test", App())
        errors = []
        for host in "unserved.test", OUTSIDE, "pay.test:8443":
            async with CLIENTS[name](f"https://{host}/", trusting_nobody()) as post:
                errors.append(await error_of(post()))
        self.assertEqual(errors[0], real["dns"])
        async with (
            TestServer(App()) as server,
            CLIENTS[name](server.make_url("/"), trusting_nobody()) as post,
        ):
            self.assertEqual(await post(), ANSWER)
        self.fail("on purpose")

    result.check(
        "fail",
        "on purpose",
        "The name unserved.test is not served.",
        'network.serve("https://unserved.test", app)',
        f"The address {OUTSIDE} is outside this machine",
        "Port 8443 of pay.test is not served.",
        'network.relay("pay.test:8443", to=(host, port))',
    )


def test_every_call_of_the_socket_module():
    from socket import getaddrinfo as bound_early

    @passes()
    def test(self):
        self.network.serve("http://pay.test", App())
        udp = self.enterContext(socket.socket(type=socket.SOCK_DGRAM))
        tcp = self.enterContext(socket.socket())
        for call in (
            lambda: bound_early(b"unserved.test", "http"),
            lambda: socket.gethostbyname("unserved.test"),
            lambda: socket.gethostbyname_ex("127.0.0.1.test"),
            lambda: tcp.connect(("unserved.test", 80)),
            lambda: tcp.connect_ex(("unserved.test", 80)),
            lambda: udp.sendto(b"x", ("unserved.test", 53)),
            lambda: socket.getaddrinfo("pay.test", 80, socket.AF_INET6),
        ):
            self.assertRaises(socket.gaierror, call)
        for call in (
            lambda: tcp.connect(("3221225985", 80)),  # another spelling of OUTSIDE
            lambda: udp.connect((OUTSIDE, 53)),
            lambda: udp.sendto(b"x", (OUTSIDE, 53)),
            lambda: udp.sendto(b"x", 0, (OUTSIDE, 53)),
            lambda: udp.sendmsg([b"x"], [], 0, (OUTSIDE, 53)),
        ):
            with self.assertRaises(OSError) as caught:
                call()
            self.assertEqual(caught.exception.errno, errno.ENETUNREACH)
        self.assertEqual(tcp.connect_ex((OUTSIDE, 80)), errno.ENETUNREACH)
        self.assertRaises(socket.herror, socket.gethostbyaddr, OUTSIDE)
        self.assertEqual(socket.getnameinfo((OUTSIDE, 80), socket.NI_NUMERICSERV), (OUTSIDE, "80"))

        address = socket.gethostbyname("pay.test")
        self.assertEqual(socket.gethostbyname_ex("pay.test"), ("pay.test", [], [address]))
        self.assertEqual(tcp.connect_ex((address, 80)), 0)
        for name in socket.gethostname(), "app.localhost", "127.0.0.1.":
            self.assertEqual(socket.gethostbyname(name), "127.0.0.1")
        udp.bind(("127.0.0.1", 0))
        udp.sendto(b"home", ("localhost", udp.getsockname()[1]))
        self.assertEqual(udp.recv(10), b"home")


@pytest.mark.parametrize("backend", BACKENDS)
def test_datagrams_and_unix_sockets_on_each_loop(backend, tmp_path):
    @passes(backend)
    async def test(self):
        self.network  # noqa: B018
        with self.assertRaises(OSError) as caught:
            await anyio.create_connected_udp_socket(OUTSIDE, 53)
        self.assertEqual(caught.exception.errno, errno.ENETUNREACH)
        async with await anyio.create_unix_listener(tmp_path / "s"):
            await (await anyio.connect_unix(tmp_path / "s")).aclose()


def test_a_loop_of_its_own_on_a_thread_is_routed_too():
    async def elsewhere():
        async with httpx.AsyncClient(verify=trusting_nobody()) as client:
            with pytest.raises(httpx.ConnectError):
                await client.get("http://unserved.test")
            return (await client.get("https://pay.test")).content

    @passes()
    async def test(self):
        await self.network.serve("https://pay.test", App())
        self.assertEqual(await asyncio.to_thread(asyncio.run, elsewhere()), ANSWER)


def test_a_task_that_the_test_leaves_is_still_kept_in():
    errors = []

    async def says_goodbye():
        try:
            await asyncio.Event().wait()
        finally:
            errors.append(await error_of(asyncio.open_connection("unserved.test", 80)))

    @passes()
    async def test(self):
        self.network  # noqa: B018
        self.task = asyncio.create_task(says_goodbye())
        await asyncio.sleep(0)

    assert errors == [("gaierror", "NoneType")]
