"""Exploring fits the rest of the kit: phases, checks, other bases and whole suites."""

import asyncio
import gc
import logging
import sys
import time
import unittest
from unittest import mock

import anyio
import pytest
import testtools
from hypothesis import given, settings, strategies

from asynctest_kit import (
    AsyncHTTPTestCase,
    AsyncTestCase,
    LogTrapTestCase,
    LostErrorWarning,
    cancellable,
    gen_test,
    tally,
)
from asynctest_kit import settings as kit_settings
from asynctest_kit.compat import tornado as compat_tornado
from asynctest_kit.schedules.tokens import Token, hash_of_test
from tests.exploring import races
from tests.exploring.support import explored, token_in
from tests.inner import run


@pytest.fixture
def whole_suite():
    kit_settings.set_command_line({"explore": 200})
    yield
    kit_settings.set_command_line({})


def test_each_schedule_has_a_fresh_case_loop_and_set_up(backend):
    log, loops = [], []

    class Case(AsyncTestCase, backends=[backend], explore=5):
        def __init__(self, name):
            super().__init__(name)
            self.items = []

        async def asyncSetUp(self):
            log.append("set up")
            self.addCleanup(log.append, "clean up")

        async def test(self):
            self.items.append(self.given)
            loops.append(self.io_loop)
            assert (self.items, self.clock.time()) == (["by a loader"], 0)

        def tearDown(self):
            log.append("tear down")

    case, result = Case("test"), unittest.TestResult()
    case.given = "by a loader"
    case.run(result)
    assert (result.testsRun, result.wasSuccessful()) == (1, True)
    assert log == ["set up", "tear down", "clean up"] * 6
    assert len(set(loops)) == 6
    assert tally.take() == {"explored": 1, "schedules": 5}


async def late(then):
    """Call `then` only in a schedule in which a short sleep is slow."""
    began = time.monotonic()
    await anyio.sleep(0.001)
    if time.monotonic() - began > 0.002:
        then()


def test_every_check_applies_in_every_schedule(backend):
    class Case(AsyncTestCase, backends=[backend], explore=100):
        async def test_1_lost_error(self):
            await late(lambda: self.io_loop.add_callback(int, "x"))

        async def test_2_forgotten_await(self):
            await late(lambda: anyio.sleep(0))

        @gen_test(check_leaks=True)
        async def test_3_leak(self):
            await late(lambda: self.io_loop.add_callback(anyio.sleep_forever))

        async def test_4_cleanup(self):
            await late(lambda: self.addCleanup(self.fail, "in a cleanup"))

        async def test_5_subtest(self):
            with self.subTest(n=1):
                await late(self.fail)

    result = run(Case).check("error error fail fail fail", "never awaited", "left behind", "(n=1)")
    assert all("It is enough that" in report for _, _, report in result.events)


def test_max_block_and_the_trace_work_together():
    explored(races.answers_a_call_that_has_timed_out, False, explore=200, max_block=20).check(
        "error", "the loop was busy", "reply  "
    )


@pytest.mark.parametrize(
    "bases",
    [
        (AsyncTestCase,),
        (AsyncTestCase, testtools.TestCase),
        (LogTrapTestCase, AsyncTestCase),
        (compat_tornado.AsyncTestCase,),
    ],
    ids=lambda bases: "+".join(f"{each.__module__}.{each.__name__}" for each in bases),
)
def test_outcomes_with_other_bases(bases):
    class Case(*bases, explore=100):
        @gen_test
        async def test_1(self):
            logging.info("noise")
            await races.connects_twice(True)

        @mock.patch("os.sep", "!")
        @gen_test
        async def test_2(self):
            await races.connects_twice(False)

        @unittest.expectedFailure
        @gen_test
        async def test_3(self):
            await races.connects_twice(False)

        def test_4(self):
            self.skipTest("not today")

        def test_5(self):
            self.assertEqual(1, 2)

    run(Case).check("pass fail xfail skip fail", "It is enough that", "This is in the usual order")


@pytest.mark.parametrize("transport", ["socket", "memory"])
@pytest.mark.parametrize("fixed", [False, True])
def test_http_cases(backend, transport, fixed):
    class Case(AsyncHTTPTestCase, backends=[backend], transport=transport, explore=30):
        def get_app(self):
            self.count, lock = 0, races.lock_if(fixed)

            async def app(scope, receive, send):
                if scope["type"] == "http":
                    await anyio.sleep(float(scope["query_string"]))
                    async with lock:
                        seen = self.count
                        await anyio.sleep(0.003)
                        self.count = seen + 1
                    await send({"type": "http.response.start", "status": 200})
                    await send({"type": "http.response.body"})

            return app

        async def test(self):
            await races.together((self.fetch, "/?0.001"), (self.fetch, "/?0.008"))
            self.assertEqual(self.count, 2)

    found = run(Case).check("pass" if fixed else "fail")
    if not fixed:

        class Again(Case, explore=0, replay=token_in(found.report)):
            pass

        run(Again).check("fail", "1 != 2")


def test_stretched_sleeps_can_be_turned_off(backend):
    async def program():
        order = []

        async def add(seconds):
            await anyio.sleep(seconds)
            order.append(seconds)

        await races.together((add, 0.05), (add, 0.2))
        assert order == [0.05, 0.2]

    explored(program, backend=backend, explore=100).check("fail", "in place of 50 ms")
    explored(program, backend=backend, explore=100, stretch_sleeps=False).check("pass")


def test_a_clock_that_is_moved_by_hand_gets_no_delays(backend):
    class Case(AsyncTestCase, backends=[backend], explore=30):
        async def test(self):
            self.clock.autojump = False
            await anyio.to_thread.run_sync(int)
            self.io_loop.add_callback(self.clock.advance, 0.0625)
            await anyio.sleep(0.0625)

    run(Case).check("pass")


def test_a_timeout_may_race_a_thread():
    async def program():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(asyncio.to_thread(time.sleep, 0.15), 0.001)

    explored(program, explore=1).check("pass")


def test_cancellable_only_awaits_outside_exploration(backend):
    async def work():
        return anyio.get_current_task()

    async def program():
        assert await cancellable(work()) == anyio.get_current_task()
        with pytest.raises(TypeError, match="takes an awaitable"):
            await cancellable(work)

    explored(program, backend=backend).check("pass")
    anyio.run(program, backend=backend)


def test_cancellable_passes_on_errors_and_its_callers_cancellation(backend):
    async def crash():
        raise KeyError

    async def program():
        with pytest.raises(KeyError):
            await cancellable(crash())
        with anyio.move_on_after(5) as scope:
            assert await cancellable(anyio.sleep(10), "gave up") == "gave up"
        seen.add(scope.cancelled_caught)

    seen = set()
    explored(program, backend=backend, explore=50).check("pass")
    assert seen == {True, False}


def test_a_warning_is_shown_once():
    async def program():
        asyncio.get_running_loop().call_soon(int, "x")

    with pytest.warns(LostErrorWarning) as caught:
        explored(program, explore=20, strict="warn").check("pass")
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [({"backend": "uvloop"}, "timers are in C"), ({"loop_scope": "class"}, "needs a fresh loop")],
)
def test_what_cannot_be_explored_is_an_error(options, message):
    explored(anyio.sleep, 0, explore=1, **options).check("error", "can't be explored", message)


def test_a_whole_suite_runs_plainly_what_it_cannot_explore(whole_suite):
    runs = []

    class Explored(AsyncTestCase):
        async def test_1_race(self):
            await races.connects_twice(False)

        def test_2_nothing_to_vary(self):
            runs.append("sync")

        async def test_3_needs_real_time(self):
            assert not hasattr(self, "clock")

        async def test_4_passes_once(self):
            await anyio.sleep(0.001)
            runs.append("once")
            assert runs.count("once") == 1

        @settings(database=None, max_examples=3, deadline=None)
        @given(strategies.integers())
        async def test_5_property(self, n):
            await anyio.sleep(0)

        async def test_6_broken(self):
            self.fail()

    class Shared(AsyncTestCase, loop_scope="class", backends=["uvloop"]):
        async def test(self):
            runs.append("shared")

    run(Explored, Shared).check("fail pass pass pass pass fail pass")
    assert (runs.count("sync"), runs.count("shared")) == (1, 1)
    counts = tally.take()
    assert (counts["explored"], counts["unexplored"]) == (2, 5)


def test_memory_stays_flat(backend):
    sizes = []

    async def program():
        await races.connects_twice(True)
        if tally.counts["schedules"] in (100, 400):
            gc.collect()
            sizes.append(sys.getallocatedblocks())

    explored(program, backend=backend, explore=401).check("pass")
    assert sizes[1] - sizes[0] < 600  # a loop that was kept would take far more than two blocks


@pytest.mark.parametrize("asked_by", ["class", "command line"])
def test_a_failure_of_the_first_run_alone_is_not_lost(asked_by, monkeypatch):
    cache = []
    if asked_by == "command line":
        monkeypatch.setitem(kit_settings.command_line, "explore", 5)

    class Case(AsyncTestCase, **({"explore": 5} if asked_by == "class" else {})):
        async def test(self):
            was_warm = bool(cache)
            async with asyncio.timeout(60):  # so the clock waits for the thread
                await asyncio.to_thread(lambda: cache.append(time.sleep(0.05)))
            self.assertTrue(was_warm)

    run(Case).check("fail", "A second run passed")


def test_a_skip_does_not_hide_an_error_in_a_cleanup():
    class Case(AsyncTestCase, explore=5):
        async def test(self):
            self.addCleanup({}.pop, "missing")
            self.skipTest("not today")

    run(Case).check("error", "KeyError: 'missing'")


def test_threads_that_work_together_deliver_together_in_every_run(backend):
    orders = set()

    async def program():
        order = []

        async def work(name):
            for size in 20_000, 1, 1:
                await anyio.to_thread.run_sync(sum, range(size))
                order.append(name)

        await races.together((work, "a"), (work, "b"))
        orders.add("".join(order))

    usual_order = str(Token(backend, hash_of_test("test"), True, 0, {}))
    explored(program, backend=backend, replay=[usual_order] * 30).check("pass")
    assert orders == {"ababab"}


@pytest.mark.skipif(sys.version_info < (3, 12), reason="eager tasks came with Python 3.12")
def test_an_eager_task_may_be_cancelled_at_its_first_wait():
    async def program():
        asyncio.get_running_loop().set_task_factory(asyncio.eager_task_factory)
        assert await cancellable(asyncio.sleep(0, "done"), "gave up") == "done"

    explored(program, explore=50).check("fail", "sleep() was cancelled")


def test_jobs_that_no_task_awaits_directly_end_in_the_same_order_in_every_run():
    async def program():
        loop, order = asyncio.get_running_loop(), []
        jobs = [loop.run_in_executor(None, time.sleep, 0.002 * (3 - n)) for n in range(4)]
        for job in jobs:
            job.add_done_callback(order.append)
        await asyncio.gather(*jobs)
        assert order == jobs

    explored(program, replay=str(Token("asyncio", hash_of_test("test"), True, 0, {}))).check("pass")
