"""Errors in and around the jobs of executors."""

import asyncio
import contextlib
import threading
from concurrent.futures import Future, ThreadPoolExecutor

import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import run


@pytest.mark.parametrize("backend", ["asyncio", "uvloop"])
@pytest.mark.parametrize(("gives_up", "outcome"), [(False, "error"), (True, "pass")])
def test_a_job_that_crashes_after_its_task_is_cancelled(backend, gives_up, outcome):
    began, cancelled = threading.Event(), threading.Event()

    def job():
        began.set()
        cancelled.wait()
        raise KeyError("in the job")

    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            task = asyncio.create_task(asyncio.to_thread(job))
            task.add_done_callback(lambda _: cancelled.set())
            await asyncio.to_thread(began.wait)
            if gives_up:
                task.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await task

    run(Case).check(outcome)


def test_a_failed_assertion_in_a_jobs_callback():
    class Case(AsyncTestCase):
        def test(self):
            with ThreadPoolExecutor() as pool:
                pool.submit(int).add_done_callback(lambda job: self.assertEqual(job.result(), 1))

    run(Case).check("fail", "0 != 1", "raised in a job's callback")


def test_a_callback_that_meets_a_cancellation_or_outlasts_its_test_fails_none(caplog):
    later = Future()

    class Case(AsyncTestCase):
        def test_1(self):
            cancelled = Future()
            cancelled.add_done_callback(Future.result)
            cancelled.cancel()
            later.add_done_callback(lambda _: 1 / 0)

        def test_2(self):
            later.set_result(None)

    run(Case).check("pass pass")
    assert "ZeroDivisionError" in caplog.text
