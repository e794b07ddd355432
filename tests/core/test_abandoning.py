"""A body that the kit gave up on runs no further, and its timeout is the test's only failure."""

import asyncio

import anyio
import pytest
import trio

from asynctest_kit import AsyncTestCase
from asynctest_kit.deadlines import loop_deadline
from asynctest_kit.supervision import driver, shutdown
from tests.inner import BACKENDS, run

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
