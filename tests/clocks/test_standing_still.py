"""Code that waits for less time than a float can add, and code that never lets the loop rest."""

import asyncio
import time

import anyio
import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import run

LOOPS = pytest.mark.parametrize("backend", ["asyncio", "trio"])


def outcome(program, backend="asyncio", timeout=5, **options):
    options.setdefault("virtual_time", True)

    class Case(AsyncTestCase, backends=[backend], timeout=timeout, **options):
        test = program

    return run(Case)


@LOOPS
def test_a_token_bucket_gets_its_last_crumb(backend):
    async def program(self):
        tokens, filled_at, crumbs = 0.0, 0.0, 0
        for _ in range(30):
            while tokens < 1:
                crumbs += filled_at + (1 - tokens) / 3 == filled_at
                await anyio.sleep((1 - tokens) / 3)
                tokens += (anyio.current_time() - filled_at) * 3
                filled_at = anyio.current_time()
            tokens -= 1
        self.assertGreater(crumbs, 0)
        self.assertAlmostEqual(self.clock.time(), 10, 4)

    outcome(program, backend).check("pass")


@LOOPS
@pytest.mark.parametrize("crumb", [1e-15, 1e-20])
def test_a_crumb_shows_on_the_clocks_that_follow(backend, crumb):
    async def program(self):
        await anyio.sleep(1)
        began = time.time()
        while time.time() == began:
            await anyio.sleep(crumb)
        self.assertTrue(1 < self.clock.time() < 1.0001)

    outcome(program, backend, virtual_time="all").check("pass")


@LOOPS
def test_time_passes_for_a_task_that_polls_inside_hold(backend):
    async def program(self):
        with self.clock.hold():
            while self.clock.time() < 0.01:
                await anyio.sleep(0)

    outcome(program, backend).check("pass")


@LOOPS
def test_a_timeout_of_zero_that_is_tried_again_needs_hold(backend):
    async def retries(self):
        while (left := 0.01 - self.clock.time()) >= 0:
            with anyio.move_on_after(left):
                await anyio.sleep_forever()

    async def holds(self):
        with self.clock.hold():
            await retries(self)

    outcome(retries, backend, timeout=0.5).check("fail", "the loop never rests", "clock.hold()")
    outcome(holds, backend).check("pass")


@pytest.mark.parametrize("scope", ["test", "class"])
def test_a_timer_that_is_set_for_now_until_time_has_passed(scope):
    async def program(self):  # as aiolimiter does
        def look():
            if loop.time() > 3:
                passed.set()
            else:
                loop.call_at(3, look)

        loop, passed = asyncio.get_running_loop(), asyncio.Event()
        look()
        await passed.wait()
        self.assertAlmostEqual(self.clock.time(), 3, 4)

    outcome(program, loop_scope=scope).check("pass")


@LOOPS
def test_waits_for_no_time_take_none(backend):
    async def program(self):
        await anyio.sleep(3)
        for _ in range(300):
            self.io_loop.call_later(0, int)
            if backend == "asyncio":
                asyncio.get_running_loop().call_later(0, int)
            await anyio.sleep(0)
        self.clock.autojump = False
        for _ in range(300):
            await anyio.sleep(1e-20)
        self.assertEqual(self.clock.time(), 3)

    outcome(program, backend).check("pass")


@LOOPS
def test_the_report_says_that_polling_holds_the_clock(backend):
    async def polls(self):
        while self.clock.time() < 1:
            await anyio.sleep(0)

    async def waits(self):
        for _ in range(300):
            await anyio.sleep(0)
        await anyio.sleep_forever()

    outcome(polls, backend, timeout=0.5).check("fail", "the loop never rests")
    assert "never rests" not in outcome(waits, backend, timeout=0.5).check("fail").report
