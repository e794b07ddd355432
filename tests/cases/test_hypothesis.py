"""Each example of a Hypothesis test is checked by itself, so that it can be shrunk."""

import asyncio
import re

import anyio
import pytest
import testtools
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase, gen_test
from tests.inner import run

quick = settings(
    derandomize=True, database=None, deadline=None, phases=[Phase.generate, Phase.shrink]
)
NUMBERS = st.integers(0, 1000)


def smallest(result):
    assert result.outcomes in (["error"], ["fail"]), result.report
    return int(re.search(r"\bn=(\d+),", result.report)[1])


async def crash_from_10(n):
    if n >= 10:
        raise KeyError(n)


@pytest.mark.parametrize("decorate", [lambda test: test, gen_test], ids=["bare", "gen_test"])
@pytest.mark.parametrize("bases", [(), (testtools.TestCase,)], ids=["alone", "testtools"])
def test_a_lost_error_is_shrunk(backend, decorate, bases):
    class Case(AsyncTestCase, *bases, backends=[backend]):
        @quick
        @given(NUMBERS)
        @decorate
        async def test(self, n):
            assume(n != 3)
            self.io_loop.add_callback(crash_from_10, n)

    result = run(Case)
    assert smallest(result) == 10, result.report
    assert "KeyError: 10" in result.report
    assert "Group" not in result.report


def test_a_failed_task_and_a_forgotten_await_that_are_still_referenced():
    class Case(AsyncTestCase):
        @quick
        @given(NUMBERS)
        async def test_task(self, n):
            self.task = asyncio.create_task(crash_from_10(n))

    class Forgets(AsyncTestCase):
        @quick
        @given(NUMBERS)
        async def test(self, n):
            self.kept = anyio.sleep(0) if n >= 7 else None

    assert (smallest(run(Case)), smallest(run(Forgets))) == (10, 7)


def test_a_hang_is_shrunk():
    class Case(AsyncTestCase, timeout=0.2):
        @quick
        @given(st.integers(0, 2))
        async def test(self, n):
            if n:
                await anyio.sleep_forever()

    assert smallest(run(Case).check("fail", "timed out")) == 1


def test_examples_share_the_set_up_but_not_their_tasks_or_cleanups():
    live, tasks = [], set()

    async def worker():
        live.append("task")
        try:
            await asyncio.Event().wait()
        finally:
            live.remove("task")

    class Case(AsyncTestCase):
        async def asyncSetUp(self):
            tasks.add(asyncio.current_task())
            self.helper = asyncio.create_task(asyncio.Event().wait())

        @quick
        @given(NUMBERS)
        async def test(self, n):
            tasks.add(asyncio.current_task())
            assert (live, self.helper.done()) == ([], False)
            self.task = asyncio.create_task(worker())
            live.append("cleanup")
            self.addCleanup(live.remove, "cleanup")

    run(Case).check("pass")
    assert len(tasks) == 1


def test_what_an_example_starts_in_a_group_from_set_up_lives_on(backend):
    async def serve():
        async with anyio.create_task_group() as inner:
            inner.start_soon(idle)

    async def idle():
        await anyio.sleep_forever()

    class Case(AsyncTestCase, backends=[backend], check_leaks=True):
        async def asyncSetUp(self):
            self.group = await self.enterAsyncContext(anyio.create_task_group())
            self.addAsyncCleanup(self.group.cancel_scope.cancel)

        @settings(quick, max_examples=3)
        @given(NUMBERS)
        async def test(self, n):
            self.group.start_soon(serve)

    run(Case).check("pass")


def test_a_leak_is_shrunk():
    class Case(AsyncTestCase, check_leaks=True):
        @quick
        @given(NUMBERS)
        async def test(self, n):
            self.task = asyncio.create_task(asyncio.sleep(60) if n >= 5 else crash_from_10(0))

    assert smallest(run(Case)) == 5


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_with_a_server_and_several_backends(transport):
    def app(environ, start):
        start("200 OK", [])
        return [environ["QUERY_STRING"].encode()]

    class Case(AsyncHTTPTestCase, backends=["asyncio", "trio"], transport=transport):
        def get_app(self):
            return app

        @settings(quick, max_examples=10)
        @given(NUMBERS)
        async def test(self, n):
            assert (await self.fetch(f"/?{n}")).text == str(n)

    run(Case).check("pass pass")


@pytest.mark.parametrize("scope", ["test", "class"])
def test_an_example_drops_its_own_timers_and_no_others(scope):
    class Case(AsyncTestCase, virtual_time=True, loop_scope=scope):
        async def asyncSetUp(self):
            self.beats = 0
            self.beat()

        def beat(self):
            self.beats += 1
            asyncio.get_running_loop().call_later(1, self.beat)

        @quick
        @given(NUMBERS)
        async def test(self, n):
            before = self.beats
            await asyncio.sleep(1.5)
            self.assertGreater(self.beats, before)
            asyncio.get_running_loop().call_later(1, self.fail, "a timer of the example before")

    run(Case).check("pass")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_an_example_drops_its_own_timers_of_io_loop_and_no_others(backend):
    class Case(AsyncTestCase, virtual_time=True, backends=[backend]):
        def setUp(self):
            self.beat()

        def beat(self):
            self.stop()
            self.io_loop.call_later(0.01, self.beat)

        @settings(quick, max_examples=3)
        @given(NUMBERS)
        def test(self, n):
            for _ in range(8):
                self.wait()
            self.io_loop.call_later(0.05, self.fail, "call_later of the example before")
            self.io_loop.add_timeout(self.io_loop.time() + 0.05, self.fail, "add_timeout")

    run(Case).check("pass")


def test_on_a_modules_loop_the_timers_of_an_example_live_on():
    class Case(AsyncTestCase, virtual_time=True, loop_scope="module"):
        def setUp(self):
            self.stop()

        @settings(quick, max_examples=3)
        @given(NUMBERS)
        def test(self, n):
            self.wait(timeout=1)
            self.io_loop.call_later(1, self.stop)

    run(Case).check("pass")


def test_the_options_of_gen_test_apply_below_given():
    class Case(AsyncTestCase):
        @quick
        @given(NUMBERS)
        @gen_test(virtual_time="all", backends=["asyncio", "trio"])
        async def test(self, n):
            await anyio.sleep(3600 * n)

    assert run(Case).outcomes == ["pass", "pass"]
