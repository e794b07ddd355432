import asyncio
import functools
import http.server
import random
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from asynctest_kit import AsyncTestCase
from asynctest_kit.clocks import linux, outside_work
from tests.inner import run

HOUR = 3600


@pytest.fixture(params=["asyncio", "trio"])
def virtual(request):
    """Run an async function as a test under virtual time."""

    def run_body(body, **options):
        class Case(AsyncTestCase, backends=[request.param], virtual_time=True, **options):
            test = body

        return run(Case)

    return run_body


def test_a_day_of_sleeps(virtual):
    async def body(self):
        await anyio.to_thread.run_sync(int)  # an idle worker must not slow the jumps
        start = self.clock.time()
        for _ in range(24 * 60):
            await anyio.sleep(60)
        assert self.io_loop.time() == anyio.current_time() == pytest.approx(start + 24 * HOUR)

    virtual(body).check("pass")


def test_centuries(virtual):
    async def body(self):
        await anyio.sleep(1e10)
        await anyio.sleep(1)
        assert self.clock.time() == 1e10 + 1

    virtual(body).check("pass")


def test_timers_fire_in_order_and_ties_as_they_were_set(virtual):
    delays = random.Random(1).choices(range(20), k=200)

    def body(self):
        fired = []
        for timer in enumerate(delays):
            self.io_loop.call_later(
                timer[1], lambda n=timer[0]: fired.append((self.clock.time(), n))
            )
        self.io_loop.call_later(HOUR, self.stop)
        self.wait()
        assert fired == sorted((delay, n) for n, delay in enumerate(delays))

    virtual(body).check("pass")


def test_advancing_by_hand(virtual):
    async def body(self):
        self.clock.autojump = False
        fired = anyio.Event()
        self.io_loop.call_later(10, fired.set)
        self.clock.advance(9)
        await anyio.to_thread.run_sync(time.sleep, 0.05)
        assert (self.clock.time(), fired.is_set()) == (9, False)
        self.clock.advance(1)
        await fired.wait()
        with self.assertRaises(ValueError):
            self.clock.advance(-1)

    virtual(body).check("pass")


def test_deadlines_stay_real_and_explain_the_clock(virtual):
    async def stopped(self):
        self.clock.autojump = False
        await anyio.sleep(1)

    async def endless(self):
        while True:
            await anyio.sleep(1)

    async def held(self):
        def poll():
            while not done.wait(0.01):
                pass

        done = threading.Event()
        self.addCleanup(done.set)
        threading.Thread(target=poll, name="poller").start()
        await anyio.sleep(HOUR)

    virtual(stopped, timeout=0.3).check("fail", "autojump is off")
    virtual(endless, timeout=0.3).check("fail", "timed out after 0.3 seconds")
    virtual(held, timeout=0.3).check("fail", "past the thread 'poller'", "clock.ignore()")


def test_no_jump_past_a_worker_thread(virtual):
    async def body(self):
        for seconds in [0.05, *[0] * 200]:
            with anyio.fail_after(30):
                await anyio.to_thread.run_sync(time.sleep, seconds)
                if self.backend == "asyncio":
                    await asyncio.to_thread(time.sleep, seconds)

    virtual(body).check("pass")


def test_no_jump_past_a_worker_that_is_slow_to_get_the_gil(virtual, monkeypatch, request):
    # Such a worker is asleep, as far as the system can tell.
    monkeypatch.setattr(linux, "is_runnable", lambda thread: False)
    request.addfinalizer(functools.partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(1)

    async def body(self):
        for _ in range(300):
            with anyio.fail_after(30):
                await anyio.to_thread.run_sync(int)
                if self.backend == "asyncio":
                    await asyncio.to_thread(int)

    virtual(body).check("pass")


def test_a_job_behind_one_that_waits_for_the_loop_does_not_hold_the_clock():
    class Case(AsyncTestCase, virtual_time=True):
        async def test(self):
            loop, release = asyncio.get_running_loop(), threading.Event()
            loop.call_later(HOUR, release.set)
            pool = self.enterContext(ThreadPoolExecutor(1))
            self.addCleanup(release.set)
            await asyncio.gather(*(loop.run_in_executor(pool, release.wait) for _ in range(2)))

    run(Case).check("pass")


def test_a_thread_that_waits_for_the_loop_does_not_hold_the_clock(virtual):
    async def body(self):
        await anyio.to_thread.run_sync(anyio.from_thread.run, anyio.sleep, HOUR)
        assert self.clock.time() >= HOUR

    virtual(body).check("pass")


def test_no_jump_past_a_subprocess(virtual):
    async def body(self):
        with anyio.fail_after(30):
            done = await anyio.run_process([sys.executable, "-c", "print(1)"])
        assert done.stdout.strip() == b"1"
        await anyio.sleep(HOUR)

    virtual(body).check("pass")


def test_a_handler_on_the_loop_may_sleep_an_hour(virtual):
    async def handle(stream):
        async with stream:
            await anyio.sleep(int(await stream.receive()))
            await stream.send(b"done")

    async def ask(port, seconds, patience):
        with anyio.fail_after(patience):
            async with await anyio.connect_tcp("127.0.0.1", port) as stream:
                await stream.send(b"%d" % seconds)
                return await stream.receive()

    async def body(self):
        listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
        port = listener.extra(anyio.abc.SocketAttribute.local_port)
        async with listener, anyio.create_task_group() as group:
            group.start_soon(listener.serve, handle)
            assert await ask(port, 29, patience=30) == b"done"
            assert await ask(port, HOUR, patience=2 * HOUR) == b"done"
            with self.assertRaises(TimeoutError):
                await ask(port, HOUR, patience=30)
            group.cancel_scope.cancel()

    virtual(body).check("pass")


def test_no_jump_past_a_request_to_a_server_that_is_older_than_the_test(virtual):
    class Slow(http.server.BaseHTTPRequestHandler):
        def handle(self):
            self.rfile.readline()
            time.sleep(0.2)
            self.wfile.write(b"done")

    async def body(self):
        with anyio.fail_after(30):
            async with await anyio.connect_tcp(*server.server_address) as stream:
                await stream.send(b"hello\n")
                assert await stream.receive() == b"done"
        await anyio.sleep(HOUR)

    with http.server.HTTPServer(("127.0.0.1", 0), Slow) as server:
        threading.Thread(target=server.handle_request).start()
        virtual(body).check("pass")


def test_a_leftover_sleeper_is_cancelled_not_woken(virtual):
    async def body(self):
        self.io_loop.call_later(HOUR, self.fail)

    virtual(body).check("pass")


def test_what_cannot_work_is_explained():
    class Real(AsyncTestCase):
        def test(self):
            self.clock.time()

    class OnUvloop(Real, backends=["uvloop"], virtual_time=True):
        pass

    run(Real, OnUvloop).check("error error", "virtual_time=True.", "can't work on uvloop")


def test_a_leftover_sleeper_is_not_woken_during_the_wait_for_threads(virtual, monkeypatch):
    async def body(self):
        self.io_loop.call_later(HOUR, self.fail)
        threading.Thread(target=time.sleep, args=(0.05,)).start()

    # The clock may find the thread gone a moment before the wait for it does.
    monkeypatch.setattr(outside_work.OutsideWork, "survey", lambda self: ("", None))
    virtual(body).check("pass")
