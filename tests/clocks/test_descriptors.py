"""The virtual clock with I/O that Python doesn't see, and with servers in other processes."""

import os
import socket
import subprocess
import sys
import threading

import anyio
import pytest
import zmq

from asynctest_kit.clocks import connections, descriptors

HOUR = 3600

# It takes a number of seconds, and answers after that long. To any other request it says nothing.
SERVER = """
import socket, sys, threading, time, zmq

def talk(connection):
    while request := connection.recv(100):
        if request != b"?":
            time.sleep(float(request))
            connection.send(b"done")

def accept(listener):
    while True:
        threading.Thread(target=talk, args=[listener.accept()[0]], daemon=True).start()

def reply():
    while True:
        time.sleep(float(replier.recv()))
        replier.send(b"done")

tcp = socket.create_server(("127.0.0.1", 0))
for each in tcp, socket.create_server(sys.argv[1], family=socket.AF_UNIX):
    threading.Thread(target=accept, args=[each], daemon=True).start()
replier = zmq.Context().socket(zmq.REP)
print(tcp.getsockname()[1], replier.bind_to_random_port("tcp://127.0.0.1"), flush=True)
threading.Thread(target=reply, daemon=True).start()
sys.stdin.read()
"""

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts the traffic")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    path = str(tmp_path_factory.mktemp("s") / "s")
    command = [sys.executable, "-c", SERVER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        tcp, replier = map(int, process.stdout.readline().split())
        yield {"tcp": ("127.0.0.1", tcp), "unix": path, "zmq": f"tcp://127.0.0.1:{replier}"}
        process.kill()


@pytest.fixture
def answer_wait(monkeypatch):
    """Set the real seconds that an outside server gets to answer."""

    def change(seconds):
        for module in (connections, descriptors):
            monkeypatch.setattr(module, "ANSWER_WAIT", seconds)

    change(HOUR)  # so a test that waits it out by mistake times out
    return change


def connect(case, address):
    family = socket.AF_INET if isinstance(address, tuple) else socket.AF_UNIX
    connection = case.enterContext(socket.socket(family))
    connection.connect(address)
    connection.setblocking(False)
    return connection


async def ask_as_c_does(connection, request):
    with anyio.fail_after(30):
        os.write(connection.fileno(), request)
        await anyio.wait_readable(connection.fileno())
        return os.read(connection.fileno(), 100)


async def ask_in_python(connection, request):
    with anyio.fail_after(30):
        connection.send(request)
        await anyio.wait_readable(connection)
        return connection.recv(100)


in_both_ways = pytest.mark.parametrize("ask", [ask_as_c_does, ask_in_python])


@in_both_ways
@pytest.mark.parametrize("kind", ["tcp", "unix"])
def test_a_query_holds_the_clock_and_an_idle_connection_does_not(
    virtual, server, answer_wait, kind, ask
):
    async def body(self):
        connection = connect(self, server[kind])
        for request in [b"0.05", b"0", b"0", b"0.15", b"0.05"]:
            assert await ask(connection, request) == b"done"
        await anyio.sleep(HOUR)

    virtual(body).check("pass")


@on_linux
def test_a_connection_that_is_watched_for_notices_does_not_hold_the_clock(
    virtual, server, answer_wait
):
    async def body(self):
        connection = connect(self, server["tcp"])
        await ask_as_c_does(connection, b"0.03")
        with anyio.move_on_after(HOUR):
            await anyio.wait_readable(connection.fileno())
        assert self.clock.time() >= HOUR

    virtual(body).check("pass")


@in_both_ways
def test_a_silent_server_is_given_up_on_and_the_report_says_so(virtual, server, answer_wait, ask):
    async def body(self):
        await ask(connect(self, server["tcp"]), b"?")

    answer_wait(0.05)
    port = server["tcp"][1]
    virtual(body).check("error", "TimeoutError", f"waiting for 127.0.0.1:{port}", "clock.hold()")


def test_holding_the_clock_for_a_slower_server(virtual, server, answer_wait):
    async def body(self):
        with self.clock.hold():
            assert await ask_as_c_does(connect(self, server["tcp"]), b"0.1") == b"done"

    answer_wait(0.01)
    virtual(body).check("pass")


@in_both_ways
@pytest.mark.parametrize("kind", ["tcp", "unix"])
def test_ignoring_a_server(virtual, server, answer_wait, kind, ask):
    async def body(self):
        self.clock.ignore(server[kind])
        with self.assertRaises(TimeoutError):
            await ask(connect(self, server[kind]), b"?")

    virtual(body).check("pass")


def test_a_thread_that_asks_a_server_holds_the_clock(virtual, server):
    def ask():
        with socket.create_connection(server["tcp"]) as connection:
            connection.send(b"0.05")
            answers.append(connection.recv(100))

    async def body(self):
        threading.Thread(target=ask).start()
        await anyio.sleep(HOUR)
        assert answers == [b"done"]

    answers = []
    virtual(body).check("pass")


def test_looking_at_a_socket_leaves_it_as_it_was(virtual, server):
    async def body(self):
        connection = connect(self, server["tcp"])
        connection.setblocking(True)
        socket.setdefaulttimeout(30)
        self.addCleanup(socket.setdefaulttimeout, None)
        await ask_as_c_does(connection, b"0.02")
        assert os.get_blocking(connection.fileno())

    virtual(body).check("pass")


async def receive(zmq_socket):
    while not zmq_socket.get(zmq.EVENTS) & zmq.POLLIN:
        await anyio.wait_readable(zmq_socket.get(zmq.FD))
    return zmq_socket.recv()


@on_linux
def test_zeromq_with_a_server_in_another_process(virtual, server, answer_wait):
    async def body(self):
        context = self.enterContext(zmq.Context())
        client = self.enterContext(context.socket(zmq.REQ))
        client.linger = 0
        client.connect(server["zmq"])
        for request in (b"0.15", b"0", b"0.15"):
            with anyio.fail_after(30):
                client.send(request)
                assert await receive(client) == b"done"
        with anyio.move_on_after(HOUR):
            await receive(client)

    virtual(body).check("pass")


@on_linux
def test_zeromq_with_both_ends_on_the_loop(virtual):
    async def body(self):
        context = self.enterContext(zmq.Context())
        left, right = (self.enterContext(context.socket(zmq.PAIR)) for _ in range(2))
        left.linger = 0
        left.connect(f"tcp://127.0.0.1:{right.bind_to_random_port('tcp://127.0.0.1')}")
        for _ in range(30):
            with anyio.fail_after(30):
                left.send(b"x")
                assert await receive(right) == b"x"
            with anyio.move_on_after(HOUR):
                await receive(right)

    virtual(body).check("pass")
