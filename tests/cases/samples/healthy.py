"""Tests that do awkward things and are right to pass. They run with warnings as errors."""

import asyncio
import concurrent.futures
import gc
import socket
import struct
import threading
from unittest import mock

import anyio
from hypothesis import given, settings, strategies

from asynctest_kit import AsyncTestCase, gen_test
from tests.cases.samples import expect

POOL = concurrent.futures.ThreadPoolExecutor(1)
RELEASE = threading.Event()


async def save():
    return 1


async def crash():
    raise ValueError("boom")


class AnyBackend(AsyncTestCase, backends=("asyncio", "uvloop", "trio")):
    @expect("pass")
    @settings(max_examples=3, database=None, deadline=None, derandomize=True)
    @given(strategies.integers())
    @gen_test
    async def test_hypothesis(self, number):
        self.assertEqual(await anyio.to_thread.run_sync(int, number), number)

    @expect("pass")
    def test_callback_that_repeats_for_ever(self):
        def tick():
            self.io_loop.add_callback(tick)

        async def tock():
            self.io_loop.add_callback(tock)

        tick()
        self.io_loop.add_callback(tock)

    @expect("pass")
    def test_worker_that_restarts_itself(self):
        async def work():
            try:
                await anyio.sleep_forever()
            finally:
                self.io_loop.add_callback(work)

        self.io_loop.add_callback(work)

    @expect("pass")
    def test_callback_after_the_loop_has_closed(self):
        class Inner(AsyncTestCase, backends=["asyncio" if self.backend == "trio" else "trio"]):
            def test(self):
                pass

        inner = Inner("test")
        inner.debug()
        inner.io_loop.add_callback(self.fail)

    @expect("pass")
    def test_other_loops(self):
        self.assertRaises(ValueError, asyncio.run, crash())
        with anyio.from_thread.start_blocking_portal() as portal:
            self.assertRaises(ValueError, portal.call, crash)
        self.assertEqual(self.io_loop.run_sync(save), 1)


class Asyncio(AsyncTestCase, backends=("asyncio", "uvloop")):
    @expect("pass")
    async def test_stream_that_was_reset(self):
        with socket.create_server(("127.0.0.1", 0)) as server:
            reader, self.writer = await asyncio.open_connection(*server.getsockname())
            with server.accept()[0] as peer:
                peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        with self.assertRaises(ConnectionResetError):
            await reader.read()
        self.writer.close()

    @expect("pass")
    async def test_wrapped_coroutine_cancelled_before_it_starts(self):
        self.assertTrue(asyncio.create_task(asyncio.wait_for(save(), 1)).cancel())
        reused = save()
        asyncio.create_task(asyncio.wait_for(reused, 1)).cancel()
        self.assertEqual(await reused, 1)

    @expect("pass")
    async def test_leftovers_that_keep_starting_tasks(self):
        async def work():
            while True:
                await asyncio.gather(asyncio.wait_for(save(), 1))

        def restart(_=None):
            asyncio.create_task(asyncio.sleep(1000)).add_done_callback(restart)

        restart()
        for _ in range(8):  # one at each stage of the cycle
            self.io_loop.add_callback(work)
            await asyncio.sleep(0)

    @expect("pass")
    async def test_leftover_whose_clean_up_needs_a_task(self):
        async def work():
            try:
                await asyncio.Event().wait()
            finally:
                (outcome,) = await asyncio.gather(asyncio.sleep(0.01, 1), return_exceptions=True)
                self.assertEqual(outcome, 1)

        self.task = asyncio.create_task(work())

    @expect("pass")
    def test_running_the_loop_by_hand(self):
        self.assertEqual(self.io_loop.asyncio_loop.run_until_complete(save()), 1)

    @expect("pass")
    async def test_coroutine_from_a_thread_that_is_checked(self):
        job = asyncio.run_coroutine_threadsafe(crash(), asyncio.get_running_loop())
        with self.assertRaises(ValueError):
            await asyncio.wrap_future(job)

    @expect("pass")
    async def test_task_groups_that_were_left(self):
        self.groups = [asyncio.TaskGroup(), anyio.create_task_group()]
        with self.assertRaises(ExceptionGroup):
            async with self.groups[0] as group:
                group.create_task(crash())
        with self.assertRaises(ExceptionGroup):
            async with self.groups[1] as group:
                group.start_soon(crash)


class Patched(AsyncTestCase):
    @classmethod
    def setUpClass(cls):
        for name in ("sleep", "Event", "Future", "Task", "all_tasks", "get_running_loop"):
            cls.enterClassContext(mock.patch(f"asyncio.{name}"))

    @expect("pass")
    @gen_test
    def test_asyncio_is_mocked(self):
        self.assertEqual((yield [save(), None]), [1, None])
        gc.collect(0)
        asyncio.sleep.assert_not_called()
        asyncio.Event.assert_not_called()


class JobThatOutlastsItsTest(AsyncTestCase):
    @expect("pass")
    def test_a_submits(self):
        type(self).job = POOL.submit(lambda: RELEASE.wait(60) and 1 / 0)

    @expect("pass")
    def test_b_is_not_blamed(self):
        RELEASE.set()
        self.assertTrue(concurrent.futures.wait([self.job]).done)
