"""The virtual clock waits for threads at work, and not for threads that wait for work."""

import asyncio
import contextlib
import logging.handlers
import multiprocessing
import os
import queue
import select
import selectors
import socket
import socketserver
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor

import aiosqlite
import anyio
import anyio.from_thread
import anyio.to_process
import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import python, run

HOUR = 3600


class Worker:
    """A thread that runs jobs. Each of the `by_` methods is a way to wait for the next."""

    def __init__(self, way):
        self.simple, self.queue = queue.SimpleQueue(), queue.Queue()
        self.reader, self.writer = socket.socketpair()
        self.way = way
        self.thread = threading.Thread(target=getattr(self, way), daemon=True)
        self.thread.start()

    def put(self, job):
        (self.queue if "_queue" in self.way else self.simple).put(job)
        self.writer.send(b"x")

    def close(self):
        self.put(None)
        self.thread.join()
        self.reader.close()
        self.writer.close()

    async def run(self, seconds):
        """Have the thread sleep, and wait for that with a timeout that a jump would fire."""
        ours, theirs = socket.socketpair()
        with ours, theirs, anyio.fail_after(30):
            self.put(lambda: (time.sleep(seconds), os.write(theirs.fileno(), b"x")))
            await anyio.wait_readable(ours)

    def by_simple_get(self):
        while job := self.simple.get():
            job()

    def by_iter(self):
        for job in iter(self.simple.get, None):
            job()

    def by_bound_get(self):
        get = self.simple.get
        while True:
            with contextlib.suppress(queue.Empty):
                if not (job := get(timeout=max(0.01, 0.02))):
                    return
                job()

    def by_queue(self):
        while job := self.queue.get():
            job()

    def by_queue_polling(self):
        while True:
            try:
                job = self.queue.get(timeout=0.01)
            except queue.Empty:
                continue
            if not job:
                return
            job()

    def by_recv(self):
        while self.reader.recv(1) and (job := self.simple.get()):
            job()

    def by_select(self):
        while True:
            if select.select([self.reader], [], [], 0.01)[0]:
                if not (self.reader.recv(1) and (job := self.simple.get())):
                    return
                job()

    def by_selector(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self.reader, selectors.EVENT_READ)
            while selector.select() and self.reader.recv(1) and (job := self.simple.get()):
                job()


WAYS = [name for name in vars(Worker) if name.startswith("by_")]


async def exercise(case, worker):
    for seconds in [0.03, *[0] * 30]:
        await anyio.sleep(HOUR)
        await worker.run(seconds)
    assert 31 * HOUR <= case.clock.time() < 31 * HOUR + 30


@pytest.mark.parametrize("way", WAYS)
def test_a_thread_holds_the_clock_only_while_it_has_a_job(virtual, way):
    async def body(self):
        await exercise(self, self.enterContext(contextlib.closing(Worker(way))))

    virtual(body).check("pass")


@pytest.mark.parametrize("way", ["by_simple_get", "by_queue_polling", "by_selector"])
def test_so_does_one_that_is_older_than_the_test(virtual, way):
    async def body(self):
        await exercise(self, worker)

    with contextlib.closing(Worker(way)) as worker:
        virtual(body).check("pass")


def test_no_jump_past_a_thread_that_is_slow_to_get_the_gil(virtual):
    async def body(self):
        await exercise(self, self.enterContext(contextlib.closing(Worker("by_simple_get"))))

    interval = sys.getswitchinterval()
    sys.setswitchinterval(1)
    try:
        virtual(body).check("pass")
    finally:
        sys.setswitchinterval(interval)


def wait_once_on_a_queue():
    try:
        queue.Queue().get(timeout=0.05)
    except queue.Empty:
        pass
    return None


@pytest.mark.parametrize(
    "wait",
    [
        wait_once_on_a_queue,
        lambda: select.select([], [], [], 0.05),
        lambda: asyncio.run(asyncio.sleep(0.05)),
    ],
)
def test_a_wait_that_ends_by_itself_holds_the_clock(virtual, wait):
    async def body(self):
        thread = threading.Thread(target=wait)
        thread.start()
        await anyio.sleep(HOUR)
        assert not thread.is_alive()
        with anyio.fail_after(30):
            await anyio.to_thread.run_sync(wait)

    virtual(body).check("pass")


def test_an_idle_connection_to_an_older_server_on_threads(virtual):
    class Echo(socketserver.StreamRequestHandler):
        def handle(self):
            for line in self.rfile:
                time.sleep(0.03)
                self.wfile.write(line)

    async def body(self):
        async with await anyio.connect_tcp(*server.server_address) as stream:
            for _ in range(2):
                with anyio.fail_after(30):
                    await stream.send(b"hello\n")
                    assert await stream.receive() == b"hello\n"
                await anyio.sleep(HOUR)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Echo) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            virtual(body).check("pass")
        finally:
            server.shutdown()


def test_another_event_loop_holds_the_clock_only_while_it_has_work(virtual):
    async def body(self):
        with anyio.from_thread.start_blocking_portal() as portal:
            await anyio.sleep(HOUR)
            nap = portal.start_task_soon(anyio.sleep, 0.05)
            await anyio.sleep(HOUR)
            assert nap.done()

    virtual(body).check("pass")


def test_aiosqlite_on_a_shared_loop():
    class Case(AsyncTestCase, virtual_time=True, loop_scope="class", timeout=30):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.db = await aiosqlite.connect(":memory:")
            await cls.db.create_function("nap", 1, time.sleep)

        @classmethod
        async def asyncTearDownClass(cls):
            await cls.db.close()

        async def test_one(self):
            for seconds in [0.05, *[0] * 50]:
                await asyncio.sleep(HOUR)
                async with asyncio.timeout(30):
                    await self.db.execute("select nap(?)", [seconds])

        test_two = test_one

    run(Case).check("pass pass")


@pytest.mark.parametrize("kind", [queue.Queue, queue.SimpleQueue])
def test_a_queue_listener(virtual, kind):
    class Slow(logging.Handler):
        def emit(self, record):
            time.sleep(0.03)
            seen.append(record.msg)

    async def body(self):
        listener = logging.handlers.QueueListener(kind(), Slow())
        listener.start()
        self.addCleanup(listener.stop)
        listener.queue.put(logging.makeLogRecord({"msg": "hello"}))
        await anyio.sleep(HOUR)
        assert seen == ["hello"]

    seen = []
    virtual(body).check("pass")


@pytest.mark.parametrize("kind", ["executor", "pool", "anyio"])
def test_a_process_pool_holds_the_clock_only_while_it_has_a_job(kind):
    class Case(AsyncTestCase, virtual_time=True, timeout=60):
        async def test(self):
            loop, context = asyncio.get_running_loop(), multiprocessing.get_context("spawn")
            if kind == "executor":
                pool = self.enterContext(ProcessPoolExecutor(1, context))
            elif kind == "pool":
                pool = self.enterContext(context.Pool(1))
            for seconds in (0, 0.05, 0):
                async with asyncio.timeout(50):
                    if kind == "executor":
                        await loop.run_in_executor(pool, time.sleep, seconds)
                    elif kind == "pool":
                        await asyncio.to_thread(pool.apply, time.sleep, [seconds])
                    else:
                        await anyio.to_process.run_sync(time.sleep, seconds)
                await asyncio.sleep(HOUR)

    run(Case).check("pass")


@pytest.mark.parametrize("by_name", [False, True])
def test_ignoring_a_thread(virtual, by_name):
    async def body(self):
        done = threading.Event()
        thread = threading.Thread(target=done.wait, args=[HOUR], name="heartbeat-1")
        thread.start()
        self.addCleanup(done.set)
        self.clock.ignore("heartbeat-*" if by_name else thread)
        await anyio.sleep(HOUR)

    virtual(body).check("pass")


def test_ignoring_a_process(virtual):
    async def body(self):
        async with await anyio.open_process([sys.executable, "-c", "input()"]) as process:
            self.clock.ignore(process)
            await anyio.sleep(HOUR)
            assert process.returncode is None
            process.kill()
        with self.assertRaisesRegex(TypeError, "takes a thread.*not 5"):
            self.clock.ignore(5)

    virtual(body).check("pass")


def test_holding_the_clock(virtual):
    async def brief(self):
        began = time.monotonic()
        with self.clock.hold():
            with self.clock.hold():
                pass
            await anyio.sleep(0.05)
        assert time.monotonic() - began >= 0.05
        await anyio.sleep(HOUR)

    async def endless(self):
        with self.clock.hold():
            await anyio.sleep(HOUR)

    virtual(brief).check("pass")
    virtual(endless, timeout=0.2).check("fail", "real speed inside a `with clock.hold():` block")


ISOLATION = """
import socket, subprocess, sys, threading, anyio, unittest
from asynctest_kit import AsyncTestCase

class Case(AsyncTestCase, virtual_time=True, backends=["asyncio", "trio"], timeout=60):
    async def becomes_isolated(self):
        while not self.clock._is_isolated():
            await anyio.sleep(1)

    async def test(self):
        isolated = self.clock._is_isolated
        await anyio.to_thread.run_sync(int)
        await self.becomes_isolated()
        with self.clock.hold():
            assert not isolated()

        release = threading.Event()
        threading.Thread(target=release.wait, name="parked", daemon=True).start()
        self.clock.ignore("parked")
        assert not isolated()
        release.set()
        await self.becomes_isolated()

        with subprocess.Popen([sys.executable, "-c", "open(0).read()"], stdin=-1) as process:
            self.clock.ignore(process)
            assert not isolated()
        await self.becomes_isolated()

        left, right = socket.socketpair()
        with left, right:
            async with anyio.create_task_group() as group:
                group.start_soon(anyio.wait_readable, left)
                await anyio.sleep(1)
                assert not isolated()
                right.send(b"x")
        await self.becomes_isolated()

unittest.main()
"""


def test_whether_anything_could_wake_the_loop():
    # In a process of its own, where no other test has left a thread.
    done = python("-c", ISOLATION)
    assert done.returncode == 0, done.stdout
    assert "Ran 2 tests" in done.stdout
