import asyncio
import textwrap
import time

import anyio
import pytest

from asynctest_kit import AsyncTestCase, DeadlineExceeded
from asynctest_kit.deadlines.scopes import BlockingDeadline, Deadline, TimeLimit
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.driver import Driver
from tests.inner import BACKENDS, run


@pytest.fixture(params=BACKENDS)
def driver(request):
    driver = Driver(request.param)
    yield driver
    shutdown.close(driver)


def test_a_hang_report_is_capped():
    namespace = {"asyncio": asyncio}
    for number in range(50):
        exec(f"async def waiter_{number}():\n    await asyncio.Event().wait()", namespace)

    async def deep(levels):
        await (deep(levels - 1) if levels else asyncio.Event().wait())

    class Case(AsyncTestCase, timeout=0.3):
        async def test(self):
            self.tasks = [asyncio.create_task(namespace[f"waiter_{n}"]()) for n in range(50)]
            await deep(100)

    report = run(Case).check("fail", "... and 30 more tasks", "... 90 more frames").report
    assert len(report.splitlines()) < 120


def test_a_report_follows_async_generators_and_context_managers():
    async def rows():
        yield await anyio.sleep_forever()

    class Case(AsyncTestCase, timeout=0.3):
        async def test(self):
            async for _ in rows():
                pass

    run(Case).check("fail", "yield await anyio.sleep_forever()")


def test_the_kits_frames_can_be_shown(monkeypatch):
    class Case(AsyncTestCase):
        async def test(self):
            raise KeyError

    assert "driver.py" not in run(Case).report
    monkeypatch.setenv("ASYNC_TEST_FULL_TRACEBACKS", "1")
    assert "driver.py" in run(Case).report


def test_a_deadline_block_fails_and_a_grace_block_does_not(driver):
    async def main():
        with TimeLimit(0.01) as grace:
            await anyio.sleep_forever()
        with pytest.raises(
            DeadlineExceeded, match=r"(?s)The wait timed out.*A hint.*sleep_forever"
        ):
            with Deadline(0.01, "The wait", "A hint."):
                await anyio.sleep_forever()
        await anyio.sleep(0.001)
        return grace.expired

    assert driver.run(main, timeout=30)


def test_a_deadline_block_that_ends_late_fails(driver):
    async def main():
        with Deadline(0.01, "The wait"):
            time.sleep(0.5)

    with pytest.raises(DeadlineExceeded, match="blocked the loop"):
        driver.run(main, timeout=30)


def test_a_blocking_deadline():
    with pytest.raises(DeadlineExceeded) as caught, BlockingDeadline(0.05, "The call"):
        time.sleep(1000)
    assert "time.sleep(1000)" in textwrap.dedent(str(caught.value))
