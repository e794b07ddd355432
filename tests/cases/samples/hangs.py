import asyncio
import contextlib
import os
import threading
import time

import anyio

from asynctest_kit import AsyncTestCase, gen_test
from tests.cases.samples import expect

LIMIT = 0.3
LATE = f"timed out after {LIMIT} seconds"
EVERY = ("asyncio", "uvloop", "trio")


async def innermost():
    await anyio.sleep_forever()


async def outer():
    await innermost()


class Body(AsyncTestCase, backends=EVERY, timeout=LIMIT):
    @expect("fail", LATE, "It was waiting here", "in outer", "in innermost")
    async def test_await(self):
        await outer()

    @expect("fail", LATE, "in innermost", "yield outer()")
    @gen_test
    def test_generator(self):
        yield outer()

    @expect("fail", "wait() " + LATE, "30 tasks", "in innermost")
    def test_wait_with_many_tasks(self):
        for _ in range(30):
            self.io_loop.add_callback(outer)
        self.wait()

    @expect("fail", LATE, "was blocked here", "time.sleep(1000)")
    async def test_sleep(self):
        time.sleep(1000)

    @expect("fail", LATE, "was blocked here", "test_spin")
    async def test_spin(self):
        while True:
            pass

    @expect("fail", LATE, "was blocked here", "os.read(reader, 1)")
    def test_blocking_read_in_a_callback(self):
        reader, writer = os.pipe()
        self.addCleanup(os.close, reader)
        self.addCleanup(os.close, writer)
        self.io_loop.add_callback(lambda: os.read(reader, 1))
        self.wait()

    @expect("fail", LATE, "Thread ", "in_a_thread")
    async def test_worker_thread(self):
        def in_a_thread():
            release.wait()

        release = threading.Event()
        self.addCleanup(release.set)
        await anyio.to_thread.run_sync(in_a_thread)

    @expect("fail", LATE, "caught its cancellation and returned")
    async def test_catches_its_timeout(self):
        with contextlib.suppress(BaseException):
            await outer()

    @expect("fail", LATE, "ignored its cancellation")
    async def test_ignores_cancellation(self):
        while True:
            with contextlib.suppress(BaseException):
                await outer()

    @expect("fail", LATE, absent=["went" + " on"])
    async def test_subtest(self):
        with self.subTest("first"):
            await outer()
        self.fail("went" + " on")

    @expect("fail", "A cleanup " + LATE, "in innermost")
    def test_cleanup(self):
        self.addAsyncCleanup(outer)

    @expect("fail", "Abandoned", "stubborn")
    def test_leftover_that_will_not_die(self):
        async def stubborn():
            while True:
                with contextlib.suppress(BaseException):
                    await outer()

        self.io_loop.add_callback(stubborn)


class Blocking(AsyncTestCase, timeout=LIMIT):
    @expect("fail", LATE, "was blocked here")
    async def test_retry_loop_that_swallows_everything(self):
        while True:
            try:
                time.sleep(1000)
            except BaseException:
                continue

    @expect("fail", LATE, "threading.Lock")
    async def test_lock(self):
        with (lock := threading.Lock()), lock:
            pass

    @expect("fail", LATE, "Thread ", "never_returns")
    async def test_executor(self):
        def never_returns():
            release.wait()

        release = threading.Event()
        self.addCleanup(release.set)
        await asyncio.get_running_loop().run_in_executor(None, never_returns)

    @expect("fail", "After the test, the loop was blocked", "time.sleep")
    def test_leftover_callback(self):
        self.io_loop.add_callback(lambda: time.sleep(1000))


class SetUp(AsyncTestCase, backends=EVERY, timeout=LIMIT):
    async def asyncSetUp(self):
        await outer()

    @expect("fail", "asyncSetUp " + LATE, "in innermost")
    def test(self):
        pass


class TearDown(AsyncTestCase, backends=EVERY, timeout=LIMIT):
    async def asyncTearDown(self):
        await outer()

    @expect("fail", "asyncTearDown " + LATE, "in innermost")
    def test(self):
        pass


class Unharmed(AsyncTestCase, backends=EVERY):
    @expect("pass")
    async def test_after_all_that(self):
        self.assertEqual(await anyio.to_thread.run_sync(int), 0)
