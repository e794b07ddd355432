"""A body that the kit gave up on runs no further, and its timeout is the test's only failure."""

import asyncio

import anyio
import pytest
import trio

from asynctest_kit import AsyncTestCase
from asynctest_kit.deadlines import loop_deadline
from asynctest_kit.supervision import driver, shutdown
from tests.inner import BACKENDS, python, run

pytestmark = pytest.mark.parametrize("backend", BACKENDS)
CANCELLATIONS = (asyncio.CancelledError, trio.Cancelled)


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    for module in loop_deadline, driver, shutdown:
        monkeypatch.setattr(module, "GRACE", 0.2)


async def stubborn(steps, pause):
    while True:
        steps.append(None)
        try:
            with anyio.CancelScope(shield=True):
                await anyio.sleep(pause)
        except CANCELLATIONS:
            pass


@pytest.mark.parametrize("pause", [0, 0.002])
@pytest.mark.parametrize("scope", ["test", "class"])
def test_it_runs_no_further(backend, pause, scope):
    steps, counts = [], []

    class Case(AsyncTestCase, backends=[backend], timeout=0.1, loop_scope=scope, check_leaks=True):
        async def test_1(self):
            await stubborn(steps, pause)

        def tearDown(self):
            counts.append(len(steps))
            self.io_loop.run_sync(lambda: anyio.sleep(0.02), timeout=30)

        def test_2(self):
            pass

    run(Case).check("fail pass", "was abandoned")
    assert counts == [len(steps)] * 2


@pytest.mark.parametrize(
    "child", [lambda: stubborn([], 0.01), anyio.sleep_forever, anyio.lowlevel.checkpoint]
)
def test_its_open_task_group_is_no_second_failure(backend, child):
    class Case(AsyncTestCase, backends=[backend], timeout=0.1):
        async def asyncSetUp(self):
            self.group = await self.enterAsyncContext(anyio.create_task_group())

        async def test(self):
            self.later = anyio.sleep(0)
            self.group.start_soon(child)
            await stubborn([], 0.01)

    run(Case).check("fail", "timed out")


def test_a_real_error_in_teardown_is_still_reported(backend):
    class Case(AsyncTestCase, backends=[backend], timeout=0.1):
        async def test(self):
            await stubborn([], 0.01)

        async def asyncTearDown(self):
            raise RuntimeError("broken teardown")

    run(Case).check("fail error", "timed out", "broken teardown")


def test_what_a_cancelled_body_left_is_no_second_failure(backend):
    class Case(AsyncTestCase, backends=[backend], timeout=0.1, check_leaks=True):
        async def test(self):
            self.io_loop.add_callback(anyio.sleep_forever)
            await anyio.sleep_forever()

    run(Case).check("fail", "timed out")


STUCK = """
import anyio, asyncio, threading
from asynctest_kit import AsyncTestCase

class A(AsyncTestCase, backends=[{backend!r}], timeout=0.3):
    async def test_stubborn_after_a_job(self):
        await anyio.to_thread.run_sync(int)
        while True:
            try:
                await anyio.sleep(10)
            except BaseException:
                await anyio.lowlevel.cancel_shielded_checkpoint()

    async def test_stuck_in_a_job(self):
        await anyio.to_thread.run_sync(threading.Event().wait)

    async def test_never_stops_its_thread(self):
        done = threading.Event()
        threading.Thread(target=done.wait).start()
        await anyio.sleep_forever()
        done.set()
"""


@pytest.mark.slow
@pytest.mark.parametrize("runner", ["unittest", "pytest"])
def test_the_process_exits(backend, runner, tmp_path):
    (tmp_path / "test_a.py").write_text(STUCK.format(backend=backend))
    done = python("-m", runner, cwd=tmp_path)
    assert done.returncode == 1, done.stdout
    assert "FAILED (failures=3)" in done.stdout or "3 failed in" in done.stdout, done.stdout
    assert "Exiting without thread" in done.stdout
