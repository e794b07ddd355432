import asyncio
import concurrent.futures
import gc
import logging
import sys
import threading
import unittest
import warnings
from unittest import mock

import anyio
from tornado.ioloop import IOLoop

from asynctest_kit import AsyncTestCase, NeverAwaited, gen_test
from tests.cases.samples import expect

KEPT = []


def explode(message="boom"):
    raise ValueError(message)


async def crash(message="boom"):
    explode(message)


async def save():
    return 1


class AnyBackend(AsyncTestCase, backends=("asyncio", "uvloop", "trio")):
    @expect("error", "ValueError: boom", "raised in a callback", "in explode")
    async def test_callback(self):
        self.io_loop.add_callback(explode)
        await anyio.wait_all_tasks_blocked()

    @expect("error", "ValueError: boom")
    async def test_callback_scheduled_last(self):
        self.io_loop.add_callback(self.io_loop.add_callback, explode)

    @expect("error", "ValueError: boom")
    def test_callback_in_a_sync_test(self):
        self.io_loop.add_callback(crash)

    @expect("error", "ValueError: one", "ValueError: two", "ValueError: three")
    async def test_several(self):
        self.io_loop.add_callback(explode, "one")
        self.io_loop.add_callback(explode, "two")
        self.io_loop.add_callback(crash, "three")

    @expect("fail", "timed out", "ValueError: boom")
    @gen_test(timeout=0.3)
    async def test_waiting_for_a_dead_callback(self):
        self.io_loop.add_callback(explode)
        await anyio.Event().wait()

    @expect("error", "LostError", "SystemExit")
    async def test_exit_in_a_callback(self):
        self.io_loop.add_callback(sys.exit, 0)

    @expect("error", "LostError", "SkipTest")
    async def test_skip_in_a_callback(self):
        self.io_loop.add_callback(self.skipTest, "not from here")

    @expect("error", "ValueError: boom", "the thread 'worker'")
    async def test_thread(self):
        threading.Thread(target=explode, name="worker").start()

    @expect("error", "ValueError: boom")
    def test_thread_released_last(self):
        go = threading.Event()
        threading.Thread(target=lambda: go.wait() and explode()).start()
        self.addCleanup(go.set)

    @expect("error", "ValueError: boom", "whose result nobody asked for")
    def test_executor_job(self):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(explode)

    @expect("error", "ValueError: boom")
    def test_executor_job_submitted_last(self):
        self.pool = concurrent.futures.ThreadPoolExecutor(1)
        self.pool.submit(int).result()
        self.pool.submit(explode)

    @expect("pass")
    def test_executor_job_that_is_checked(self):
        with concurrent.futures.ThreadPoolExecutor() as pool:
            self.assertRaises(ValueError, pool.submit(explode).result)

    @expect("error", "save() was never awaited", "It was dropped at")
    async def test_forgotten_await(self):
        save()

    @expect("error", "save() was never awaited")
    async def test_forgotten_await_that_is_kept(self):
        KEPT.append(save())

    @expect("error", "save() was never awaited")
    async def test_forgotten_await_in_a_cycle(self):
        cycle = [save()]
        cycle.append(cycle)
        del cycle
        gc.collect(0)

    @expect("error", "name='db.save'", "was never awaited", "It was dropped at")
    async def test_forgotten_await_of_a_mock(self):
        mock.AsyncMock(name="db").save()

    @expect("error", "is a generator, so none of it ran")
    async def test_returns_a_generator(self):
        return (explode() for _ in range(1))

    @expect("error", "addAsyncCleanup() takes a function", absent=["NeverAwaited"])
    def test_cleanup_that_was_called(self):
        self.addAsyncCleanup(save())

    @expect("pass")
    async def test_closed_coroutine(self):
        save().close()

    @expect("error", "ValueError: in finally")
    async def test_leftover_that_fails_when_cancelled(self):
        async def worker():
            try:
                await anyio.sleep_forever()
            finally:
                explode("in finally")

        self.io_loop.add_callback(worker)

    @expect("pass")
    async def test_leftover_that_sleeps(self):
        self.io_loop.add_callback(anyio.sleep, 1000)

    @expect("error", "ValueError: in the generator")
    async def test_async_generator_that_fails_when_closed(self):
        async def numbers():
            try:
                yield 1
            finally:
                explode("in the generator")

        KEPT.append(numbers())
        await anext(KEPT[-1])

    @expect("error", "SystemExit")
    async def test_exit_in_the_body(self):
        sys.exit(0)

    @expect("xfail")
    @unittest.expectedFailure
    async def test_expected_failure_covers_it(self):
        self.io_loop.add_callback(explode)

    @expect("pass")
    async def test_expected(self):
        with self.expect_background_error(ValueError, "bo+m") as caught:
            self.io_loop.add_callback(explode)
            await anyio.wait_all_tasks_blocked()
        self.assertEqual(caught.exception.args, ("boom",))

    @expect("error", "KeyError")
    def test_same_error_after_it_was_expected(self):
        fail = mock.Mock(side_effect=KeyError())
        with self.expect_background_error(KeyError):
            self.io_loop.add_callback(fail)
            self.io_loop.run_sync(anyio.wait_all_tasks_blocked)
        self.io_loop.add_callback(fail)
        self.assertRaises(KeyError, self.wait)
        self.io_loop.add_callback(fail)

    @expect("pass")
    def test_expected_forgotten_await(self):
        with self.expect_background_error(NeverAwaited, "save"):
            save()

    @expect("pass")
    def test_forgotten_await_whose_warning_is_expected(self):
        with self.assertWarns(RuntimeWarning):
            save()

    @expect("error", "save() was never awaited")
    def test_forgotten_await_beside_another_warning(self):
        with self.assertWarns(UserWarning):
            save()
            warnings.warn("expected", stacklevel=1)

    @expect("fail", "No background KeyError was raised", "ValueError: boom")
    async def test_expected_another(self):
        with self.expect_background_error(KeyError):
            self.io_loop.add_callback(explode)
            await anyio.wait_all_tasks_blocked()


class TaskGroupInSetUp(AsyncTestCase, backends=("asyncio", "uvloop", "trio")):
    async def asyncSetUp(self):
        self.group = await self.enterAsyncContext(anyio.create_task_group())

    @expect("error", "ValueError: boom", absent=["CutShort", "timed out", "AssertionError"])
    async def test_crash(self):
        self.group.start_soon(crash)
        await anyio.sleep_forever()

    @expect("error", "ValueError: boom", absent=["CutShort", "timed out"])
    def test_crash_during_wait(self):
        async def start():
            self.group.start_soon(crash)

        self.io_loop.add_callback(start)
        self.wait()

    @expect("error", "CutShort", "test_cancelled_scope")
    async def test_cancelled_scope(self):
        self.group.cancel_scope.cancel()
        await anyio.sleep_forever()


class Asyncio(AsyncTestCase, backends=("asyncio", "uvloop")):
    @expect("error", "ValueError: boom", "the task 'job', which nobody awaited")
    async def test_task(self):
        asyncio.create_task(crash(), name="job")  # noqa: RUF006

    @expect("error", "ValueError: boom", "nobody awaited")
    async def test_task_that_is_kept(self):
        KEPT.append(asyncio.create_task(crash()))
        await asyncio.sleep(0)
        gc.collect()

    @expect("error", "ValueError: boom")
    async def test_task_cancelled_after_its_crash(self):
        self.addCleanup(asyncio.create_task(crash()).cancel)
        await asyncio.sleep(0)

    @expect("error", "ValueError: boom", "a future that nobody awaited")
    async def test_future_that_is_kept(self):
        KEPT.append(asyncio.Future())
        KEPT[-1].set_exception(ValueError("boom"))

    @expect("error", "ValueError: boom", "nobody awaited")
    async def test_task_of_the_python_class_that_is_kept(self):
        KEPT.append(asyncio.tasks._PyTask(crash()))

    @expect("fail", "timed out", "ValueError: boom")
    @gen_test(timeout=0.3)
    async def test_waiting_for_a_dead_task(self):
        self.producer = asyncio.create_task(crash())
        await asyncio.Event().wait()

    @expect("error", "ValueError: boom")
    async def test_run_in_executor(self):
        asyncio.get_running_loop().run_in_executor(None, explode)

    @expect("error", "ValueError: boom")
    async def test_tornado_callback(self):
        IOLoop.current().add_callback(explode)

    @expect("error", "ValueError: boom")
    async def test_tornado_callback_with_logging_off(self):
        logging.disable()
        self.addCleanup(logging.disable, logging.NOTSET)
        IOLoop.current().add_callback(explode)
        await asyncio.sleep(0)

    @expect("error", "ValueError: boom", "whose result nobody asked for")
    async def test_coroutine_from_a_thread(self):
        done = asyncio.Event()
        job = asyncio.run_coroutine_threadsafe(crash(), asyncio.get_running_loop())
        job.add_done_callback(lambda _: done.set())
        await done.wait()

    @expect("error", "ValueError: in the handler")
    async def test_exception_handler_that_fails(self):
        loop = asyncio.get_running_loop()
        loop.set_exception_handler(lambda *_: explode("in the handler"))
        loop.call_soon(explode)

    @expect("error", "ValueError: one", "ValueError: two", "a task group that is still open")
    def test_task_groups_that_are_never_left(self):
        async def start():
            self.first = await asyncio.TaskGroup().__aenter__()
            self.second = await anyio.create_task_group().__aenter__()
            self.first.create_task(crash("one"))
            self.second.start_soon(crash, "two")

        self.io_loop.run_sync(start)

    @expect("error", "needs the test's loop, which is closed", absent=["NeverAwaited"])
    def test_closing_the_loop_too_early(self):
        self.addAsyncCleanup(save)
        self.io_loop.asyncio_loop.close()

    @expect("error", "ValueError: boom")
    def test_task_on_another_loop(self):
        async def main():
            asyncio.get_running_loop().call_soon(explode)
            await asyncio.sleep(0)

        asyncio.run(main())

    @expect("error", "LostError", "SystemExit")
    async def test_exit_in_a_task(self):
        async def leave():
            sys.exit(0)

        self.task = asyncio.create_task(leave())
        await asyncio.sleep(0)

    @expect("error", "CutShort", "test_cancelled_error")
    async def test_cancelled_error(self):
        task = asyncio.create_task(asyncio.sleep(1000))
        task.cancel()
        await task

    @expect("error", "CutShort")
    @unittest.expectedFailure
    async def test_cancelling_itself_is_no_expected_failure(self):
        asyncio.current_task().cancel()
        await asyncio.sleep(0)

    @expect("error", "ValueError: boom", absent=["CutShort"])
    def test_crash_in_a_task_group(self):
        group = self.io_loop.run_sync(lambda: self.enterAsyncContext(asyncio.TaskGroup()))
        group.create_task(crash())
        self.io_loop.run_sync(asyncio.Event().wait)

    @expect("pass")
    async def test_retrieved_in_a_cleanup(self):
        task = asyncio.create_task(crash())
        await asyncio.wait([task])
        self.addCleanup(self.assertRaises, ValueError, task.result)

    @expect("pass")
    async def test_gather(self):
        outcomes = await asyncio.gather(crash(), save(), return_exceptions=True)
        self.assertEqual(outcomes[1], 1)

    @expect("pass")
    async def test_task_cancelled_before_it_starts(self):
        self.assertTrue(asyncio.create_task(crash()).cancel())

    @expect("pass")
    async def test_expected_task(self):
        with self.expect_background_error(ValueError):
            self.task = asyncio.create_task(crash())
            await asyncio.wait([self.task])


class Trio(AsyncTestCase, backends=["trio"]):
    @expect("error", "Cancel scope stack corrupted")
    async def test_task_group_that_is_never_left(self):
        self.group = await anyio.create_task_group().__aenter__()
        self.group.start_soon(crash)

    @expect("pass")
    async def test_the_next_test(self):
        self.assertEqual(await anyio.to_thread.run_sync(int), 0)


class NotStrict(AsyncTestCase, strict=False):
    @expect("pass")
    async def test_a_leaves_garbage(self):
        cycle = [save(), asyncio.create_task(crash())]
        cycle.append(cycle)
        KEPT.append(cycle)
        self.io_loop.add_callback(explode)
        await asyncio.sleep(0)

    @expect("error", "ValueError: boom")
    def test_wait_still_raises(self):
        self.io_loop.add_callback(explode)
        self.wait()


class Strict(AsyncTestCase):
    @expect("pass")
    async def test_is_not_blamed_for_earlier_garbage(self):
        KEPT.clear()
        gc.collect()
