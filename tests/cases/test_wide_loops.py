"""Module and session loops, and the resources that live on them."""

import asyncio
import contextlib
import functools
import gc
import sys
import textwrap
import unittest

import anyio
import pytest

from asynctest_kit import AsyncTestCase, gen_test
from asynctest_kit.cases import run_end
from tests.inner import Events, python, run


def run_session(*classes):
    result = Events()
    suite = unittest.TestSuite(map(unittest.defaultTestLoader.loadTestsFromTestCase, classes))
    suite.run(result)
    result.stopTestRun()
    return result


def resource(name, log, needs=None):
    @contextlib.asynccontextmanager
    async def factory():
        if needs:
            await AsyncTestCase.enterSharedContext(needs)
        async with anyio.create_task_group() as group:
            log.append(f"open {name}")
            yield group
            group.cancel_scope.cancel()
            log.append(f"close {name}")

    return factory


@pytest.mark.parametrize("scope", ["module", "session"])
def test_classes_share_a_loop_and_resources_while_others_run_between(backend, scope):
    log, groups = [], []
    database = resource("database", log)
    cache = resource("cache", log, needs=database)

    class First(AsyncTestCase, backends=[backend], loop_scope=scope, check_leaks=True):
        @classmethod
        async def asyncSetUpClass(cls):
            await cls.enterSharedContext(cache)

        async def test(self):
            groups.append(await self.enterSharedContext(database))
            groups[-1].start_soon(anyio.sleep_forever)
            await anyio.sleep(0.001)

    class Own(AsyncTestCase, backends=["asyncio", "trio"]):
        async def test(self):
            await anyio.sleep(0.001)

    class OwnForClass(Own, loop_scope="class"):
        pass

    class Last(First):
        pass

    run_session(First, Own, OwnForClass, Last).check("pass " * 6)
    assert groups[0] is groups[1]
    assert log == ["open database", "open cache", "close cache", "close database"]


@pytest.mark.parametrize(("scope", "opened"), [("test", 2), ("class", 1)])
def test_a_resource_lasts_as_long_as_a_narrow_loop(backend, scope, opened):
    log = []
    database = resource("it", log)

    class Case(AsyncTestCase, backends=[backend], loop_scope=scope, check_leaks=True):
        async def test_1(self):
            async with anyio.create_task_group() as group:
                for _ in range(3):
                    group.start_soon(self.enterSharedContext, database)

        test_2 = test_1

    run(Case).check("pass pass")
    assert log == ["open it", "close it"] * opened


def test_a_task_lives_on_and_its_later_error_names_its_test(backend):
    events = []

    async def worker():
        await events[0].wait()
        raise KeyError("later")

    class Case(AsyncTestCase, backends=[backend], loop_scope="session"):
        async def test_1_starts(self):
            events.append(anyio.Event())
            if backend == "trio":
                self.io_loop.add_callback(worker)
            else:
                type(self).task = asyncio.create_task(worker())
            await anyio.wait_all_tasks_blocked()

        async def test_2(self):
            events[0].set()
            await anyio.wait_all_tasks_blocked()

    run_session(Case).check("pass error", "later", "started by the test", "Case.test_1_starts")


def test_a_timer_lives_on():
    rang = asyncio.Event()

    class Case(AsyncTestCase, loop_scope="module", virtual_time=True):
        async def test_1(self):
            asyncio.get_running_loop().call_later(60, rang.set)

        async def test_2(self):
            await rang.wait()

    run(Case).check("pass pass")


@pytest.mark.parametrize("scope", ["test", "class", "module", "session"])
def test_an_error_in_closing_fails_the_run_and_the_rest_still_close(backend, scope):
    log = []

    @contextlib.asynccontextmanager
    async def broken():
        yield
        raise OSError("can't close")

    class Case(AsyncTestCase, backends=[backend], loop_scope=scope):
        async def test(self):
            await self.enterSharedContext(resource("first", log))
            await self.enterSharedContext(broken)

    expected = "error" if scope == "test" else "pass error"
    run_session(Case).check(expected, "can't close", "the shared resource")
    assert log == ["open first", "close first"]


@pytest.mark.parametrize("when", ["start", "use"])
def test_a_broken_resource_fails_each_test_that_asks_for_it(backend, when):
    async def crash():
        raise OSError("no database")

    @contextlib.asynccontextmanager
    async def broken():
        async with anyio.create_task_group() as group:
            yield await crash() if when == "start" else group

    class Case(AsyncTestCase, backends=[backend], loop_scope="session"):
        async def test_1(self):
            (await self.enterSharedContext(broken)).start_soon(crash)
            await anyio.wait_all_tasks_blocked()

        test_2 = test_1

    result = run_session(Case).check("error error")
    assert all("no database" in report for _, _, report in result.events)


def test_a_start_that_hangs_is_tried_again(backend):
    tries = []

    @contextlib.asynccontextmanager
    async def slow():
        tries.append(None)
        if len(tries) == 1:
            await anyio.sleep_forever()
        yield

    class Case(AsyncTestCase, backends=[backend], loop_scope="session"):
        @gen_test(timeout=0.2)
        async def test_1(self):
            await self.enterSharedContext(slow)

        async def test_2(self):
            await self.enterSharedContext(slow)

    run_session(Case).check("fail pass", "in test_a_start_that_hangs_is_tried_again.<locals>.slow")


def test_a_context_manager_in_place_of_its_function_is_explained():
    class Case(AsyncTestCase):
        async def test(self):
            await self.enterSharedContext(resource("x", [])())

    run(Case).check("error", "Leave off the ()")


def test_a_task_that_nothing_ends_is_a_leak_at_the_end():
    class Case(AsyncTestCase, loop_scope="session", check_leaks=True):
        async def test(self):
            type(self).task = asyncio.create_task(asyncio.Event().wait(), name="forgotten")

    run_session(Case).check("pass error", "'forgotten'", "Case.test")


SHARED = """
    import asyncio, contextlib, os

    def log(text):
        with open("log", "a") as file:
            print(os.getpid(), text, file=file)

    @contextlib.asynccontextmanager
    async def engine():
        log("open")
        yield asyncio.get_running_loop()
        await asyncio.to_thread(log, "close")
        raise OSError("closing went wrong")
"""
MODULE = """
    import asyncio, shared
    from asynctest_kit import AsyncTestCase

    class A(AsyncTestCase, loop_scope={scope!r}):
        async def test_1(self):
            assert await self.enterSharedContext(shared.engine) is asyncio.get_running_loop()
        test_2 = test_1

    class B(A): pass
"""
BY_HAND = "import unittest as u; u.defaultTestLoader.discover('.').run(u.TestResult())"
RUNNERS = {
    "unittest": ["-m", "unittest"],
    "kit": ["-m", "kit.testing"],
    "pytest": ["-m", "pytest"],
    "kit -j": ["-m", "kit.testing", "-j2"],
    "xdist": ["-m", "pytest", "-n2", "--dist=loadfile"],
    "stestr": ["-m", "stestr", "--test-path=.", "run", "--concurrency=1"],
    "by hand": ["-c", BY_HAND],
}


@pytest.mark.slow
@pytest.mark.parametrize("scope", ["module", "session"])
@pytest.mark.parametrize("runner", RUNNERS)
def test_under_every_runner(tmp_path, runner, scope):
    shared = textwrap.dedent(SHARED)
    if runner == "by hand" and (3, 12) <= sys.version_info < (3, 12, 3):  # no threads at exit
        shared = shared.replace('await asyncio.to_thread(log, "close")', 'log("close")')
    (tmp_path / "shared.py").write_text(shared)
    for name in "abc":
        (tmp_path / f"test_{name}.py").write_text(textwrap.dedent(MODULE).format(scope=scope))
    done = python(*RUNNERS[runner], cwd=tmp_path, PYTHON=sys.executable)  # for stestr's workers
    lines = [line.split() for line in (tmp_path / "log").read_text().splitlines()]
    workers = {pid for pid, _ in lines}
    for worker in workers:
        own = [text for pid, text in lines if pid == worker]
        assert own == ["open", "close"] * (len(own) // 2 if scope == "module" else 1), done.stdout
    assert len(lines) == 2 * (3 if scope == "module" else len(workers)), done.stdout
    if (runner, scope) != ("by hand", "module"):  # there the result has it, and nobody looks
        assert done.returncode == 1, done.stdout
        assert "closing went wrong" in done.stdout


def test_a_lambda_a_partial_and_a_class_method_name_one_resource_each():
    entered, settings = [], {}

    @contextlib.asynccontextmanager
    async def pool(name, options=None):
        entered.append(name)
        yield name

    class Case(AsyncTestCase, loop_scope="session"):
        @classmethod
        def cache(cls):
            return pool("cache")

        async def test_1(self):
            for name in "a", "b":
                self.assertEqual(await self.enterSharedContext(lambda n=name: pool(n)), name)
            for name in "c", "d":
                factory = functools.partial(pool, name, options=settings)
                self.assertEqual(await self.enterSharedContext(factory), name)
            await self.enterSharedContext(self.cache)

        test_2 = test_1

    assert run_session(Case).outcomes == ["pass", "pass"]
    assert entered == ["a", "b", "c", "d", "cache"]


def test_a_method_of_one_test_cannot_be_shared_with_the_next():
    class Case(AsyncTestCase, loop_scope="session"):
        def pool(self):
            return contextlib.nullcontext()

        async def test_1(self):
            await self.enterSharedContext(self.pool)

        test_2 = test_1

    result = run_session(Case)
    assert result.outcomes == ["pass", "error"]
    assert "Case.pool is bound to one test's `self`" in result.report


def test_one_caller_that_gives_up_leaves_the_resource_to_the_other(backend):
    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            may_start = anyio.Event()

            @contextlib.asynccontextmanager
            async def slow():
                await may_start.wait()
                yield "ready"

            async def impatient():
                with anyio.move_on_after(0):
                    await self.enterSharedContext(slow)
                may_start.set()

            async with anyio.create_task_group() as group:
                group.start_soon(impatient)
                self.assertEqual(await self.enterSharedContext(slow), "ready")

    run(Case).check("pass")


def test_a_resource_may_skip_with_pytest(backend):
    @contextlib.asynccontextmanager
    async def database():
        pytest.skip("no database")
        yield

    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            with self.assertRaises(pytest.skip.Exception):
                await self.enterSharedContext(database)

    run(Case).check("pass")


def test_a_result_that_gets_the_id_of_a_dropped_one_still_ends_its_run(monkeypatch):
    monkeypatch.setattr(run_end, "id", lambda _: 1, raising=False)
    done = []
    run_end.after_run(unittest.TestResult(), list)
    gc.collect()
    run_end.after_run(result := unittest.TestResult(), lambda: done.append(True))
    result.stopTestRun()
    assert done
