import asyncio
import concurrent.futures
import contextlib
import gc
import os
import sys
import threading
import time
from unittest import mock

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

    @expect("fail", "wait() " + LATE, absent=["blocked", "Task "])
    def test_wait_for_nothing(self):
        self.io_loop.run_sync(anyio.lowlevel.checkpoint)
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

    @expect("fail", LATE, "was blocked here", ".block")
    async def test_many_tasks_that_block(self):
        async def block():
            time.sleep(1000)

        await asyncio.gather(*(block() for _ in range(100)))

    @expect("fail", "The run of the loop " + LATE, "in innermost")
    def test_run_until_complete(self):
        self.io_loop.asyncio_loop.run_until_complete(outer())

    @expect("fail", "The run of the loop " + LATE, "was blocked here")
    def test_run_forever(self):
        self.io_loop.add_callback(lambda: time.sleep(1000))
        self.io_loop.asyncio_loop.run_forever()

    @expect("fail", LATE, "time.monotonic is patched")
    @mock.patch("time.monotonic", lambda: 5.0)
    async def test_frozen_clock(self):
        await asyncio.sleep(0.001)

    @expect("fail", "After the test, the loop was blocked", "time.sleep")
    def test_leftover_callback(self):
        self.io_loop.add_callback(lambda: time.sleep(1000))


class Trio(AsyncTestCase, backends=["trio"], timeout=LIMIT):
    @expect("fail", LATE, "was blocked here")
    async def test_blocks_again_as_it_unwinds(self):
        release = threading.Event()
        self.addCleanup(release.set)
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(release.wait).result()

    @expect("fail", "Abandoned an async generator")
    async def test_generator_that_will_not_close(self):
        async def numbers():
            try:
                yield 1
            finally:
                with anyio.CancelScope(shield=True):
                    await outer()

        self.numbers = numbers()
        await anext(self.numbers)

    @expect("fail", LATE)
    def test_loop_that_a_mock_has_broken(self):
        with mock.patch("trio._core._run.start_thread_soon"):
            self.wait()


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
        with mock.patch.object(sys, "unraisablehook") as hook:
            gc.collect()
        hook.assert_not_called()
        self.assertEqual(await anyio.to_thread.run_sync(int), 0)
