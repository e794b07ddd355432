"""The guard sees what uvloop does in C: datagrams to any address, and the names that it binds."""

import asyncio
import errno
import socket

import pytest

from asynctest_kit.network import routes
from tests.network.support import outcome, passes

uvloop = pytest.importorskip("uvloop")

#: It is on loopback, so nothing leaves even if the guard is broken.
CALLED_OUTSIDE = "127.0.0.2"


class Endpoint(asyncio.DatagramProtocol):
    def __init__(self):
        self.events = asyncio.Queue()
        self.error_received = self.connection_lost = self.events.put_nowait

    def connection_made(self, transport):
        self.transport = transport

    def datagram_received(self, data, address):
        self.events.put_nowait(data)


@pytest.mark.parametrize("backend", ["asyncio", "uvloop"])
@pytest.mark.parametrize("has_own_socket", [False, True])
def test_an_endpoint_with_no_peer_is_kept_in(monkeypatch, backend, has_own_socket):
    is_local = routes.is_local
    monkeypatch.setattr(routes, "is_local", lambda name: name != CALLED_OUTSIDE and is_local(name))

    @outcome(backend, timeout=5)
    async def result(self):
        self.network  # noqa: B018
        how = {"local_addr": ("127.0.0.1", 0)}
        if has_own_socket:
            how = {"sock": socket.socket(type=socket.SOCK_DGRAM)}
            how["sock"].bind(("127.0.0.1", 0))
        loop = asyncio.get_running_loop()
        transport, endpoint = await loop.create_datagram_endpoint(Endpoint, **how)
        self.assertIs(endpoint.transport, transport)
        self.assertIs(transport.get_protocol(), endpoint)
        home = transport.get_extra_info("sockname")
        transport.sendto(b"away", (CALLED_OUTSIDE, home[1]))
        transport.sendto(b"home", home)
        self.assertEqual((await endpoint.events.get()).errno, errno.ENETUNREACH)
        self.assertEqual(await endpoint.events.get(), b"home")
        transport.close()
        self.assertIsNone(await endpoint.events.get())
        self.fail("on purpose")

    result.check("fail", "on purpose", f"The address {CALLED_OUTSIDE} is outside this machine")


def test_uvloop_is_given_no_name_to_bind(monkeypatch):
    given = []

    async def note(loop, factory, *args, **options):
        given.append((*args, *options.values()))

    for name in "create_server", "create_connection", "create_datagram_endpoint":
        monkeypatch.setattr(uvloop.Loop, name, note)
    home = "127.0.0.1", 1

    @passes("uvloop")
    async def test(self):
        self.network  # noqa: B018
        loop = asyncio.get_running_loop()
        with self.assertRaises(socket.gaierror):
            await loop.create_server(Endpoint, "unserved.test", 0)
        await loop.create_server(Endpoint, ["app.localhost", "localhost", "::1", ""], 0)
        await loop.create_connection(Endpoint, *home, local_addr=("app.localhost", 0))
        await loop.create_datagram_endpoint(Endpoint, ("app.localhost", 0), home)

    assert given == [
        (["127.0.0.1", "localhost", "::1", ""], 0),
        (*home, ("127.0.0.1", 0)),
        (("127.0.0.1", 0), home),
    ]
