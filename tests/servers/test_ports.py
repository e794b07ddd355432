import select
import socket

import pytest

from asynctest_kit.sockets.ports import (
    bind_unused_port,
    drop_waiting,
    get_unused_port,
    has_waiting,
    listen,
)


def test_bind_unused_port_listens_on_loopback_without_blocking():
    sock, port = bind_unused_port()
    with sock, socket.create_connection(("127.0.0.1", port)):
        assert sock.getsockname() == ("127.0.0.1", port)
        assert not sock.getblocking()


@pytest.mark.skipif(not hasattr(socket, "SO_REUSEPORT"), reason="needs SO_REUSEPORT")
def test_only_reuse_port_lets_the_port_be_bound_again():
    shared, port = bind_unused_port(reuse_port=True)
    with shared, listen("127.0.0.1", port, reuse_port=True) as second:
        assert second.getsockname()[1] == port
    alone, port = bind_unused_port()
    with alone, pytest.raises(OSError, match=f"port {port}"):
        listen("127.0.0.1", port, reuse_port=True)


def test_the_address_can_be_chosen():
    try:
        sock, _ = bind_unused_port(address="::1")
    except OSError:
        pytest.skip("no IPv6 loopback")
    with sock:
        assert sock.getsockname()[0] == "::1"


def test_get_unused_port_gives_free_ports_and_never_repeats():
    ports = [get_unused_port() for _ in range(500)]
    assert len(set(ports)) == 500
    listen("127.0.0.1", ports[-1]).close()


def test_waiting_connections_can_be_seen_and_dropped():
    sock, port = bind_unused_port()
    with sock:
        assert not has_waiting(sock)
        with socket.create_connection(("127.0.0.1", port), timeout=30) as client:
            select.select([sock], [], [], 30)
            assert has_waiting(sock)
            drop_waiting(sock)
            assert client.recv(1) == b""
    assert not has_waiting(sock)
