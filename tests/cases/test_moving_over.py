"""Warnings in place of failures, options for one test, and the advice that a new user gets."""

import asyncio
import unittest
import warnings

import anyio
import pytest

from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase, gen_test, tally
from asynctest_kit.core.errors import LostErrorWarning
from asynctest_kit.supervision import explaining
from tests.inner import python, run


def crash():
    raise KeyError("lost")


@pytest.fixture(autouse=True)
def new_process(monkeypatch):
    monkeypatch.setattr(explaining, "_said", set())
    yield
    tally.take()


def test_lost_errors_become_warnings(backend):
    class Case(AsyncTestCase, backends=[backend], strict="warn"):
        async def test(self):
            self.io_loop.add_callback(crash)
            self.forgotten = anyio.sleep(0)

    with pytest.warns(LostErrorWarning) as caught:
        run(Case).check("pass")
    first, second = (str(each.message) for each in caught)
    assert "Case.test" in first
    assert 'raise KeyError("lost")' in first
    assert "never awaited" in second
    assert caught[0].filename == __file__
    assert tally.take() == {"warned": 2}


def test_a_warning_is_shown_with_a_failure_and_can_be_made_an_error():
    class Case(AsyncTestCase, strict="warn"):
        async def test(self):
            self.io_loop.add_callback(crash)
            await asyncio.sleep(0.001)
            self.fail("its own")

    with warnings.catch_warnings(action="error"):
        run(Case).check("fail error", "its own", "Also:", "LostErrorWarning")


def test_a_callbacks_error_still_ends_a_wait():
    class Case(AsyncTestCase, strict="warn"):
        def test(self):
            self.io_loop.add_callback(crash)
            self.wait()

    run(Case).check("error", "KeyError")


WARNS = """
import asyncio
from asynctest_kit import AsyncTestCase
class A(AsyncTestCase, strict="warn"):
    async def test_1(self):
        asyncio.get_running_loop().call_soon(int, "x")
class B(A): pass
class C(A): pass
"""


@pytest.mark.parametrize("runner", ["unittest", "kit.testing", "kit.testing -j2"])
def test_the_run_ends_with_a_count(tmp_path, runner):
    (tmp_path / "test_a.py").write_text(WARNS)
    done = python("-m", *runner.split(), cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert done.stdout.count('only warnings, under strict="warn"') == 1, done.stdout
    assert 'strict="warn": 3.' in done.stdout


def test_only_the_first_lost_error_and_the_first_timeout_get_advice():
    class Case(AsyncTestCase):
        @unittest.expectedFailure
        async def test_0(self):
            self.io_loop.add_callback(crash)

        async def test_1(self):
            crash()

        async def test_2(self):
            self.io_loop.add_callback(crash)

        @gen_test(timeout=0.05)
        async def test_4(self):
            await anyio.sleep_forever()

        test_3, test_5 = test_2, test_4

    reports = [report for _, _, report in run(Case).events]
    assert [n for n, each in enumerate(reports) if "expect_background_error" in each] == [2]
    assert [n for n, each in enumerate(reports) if "ASYNC_TEST_TIMEOUT=" in each] == [4]


def test_gen_test_sets_options_for_one_test():
    class Case(AsyncTestCase):
        @gen_test(virtual_time=True, strict=False, backends=["asyncio", "trio"])
        async def test_1(self):
            await anyio.sleep(3600)
            self.io_loop.add_callback(crash)
            assert self.clock.time() == 3600

        @gen_test(check_leaks=True, backends=["uvloop"])
        async def test_2(self):
            assert "uvloop" in repr(asyncio.get_running_loop())
            self.task = asyncio.create_task(anyio.sleep_forever())

        async def test_3(self):
            assert (self.backend, hasattr(self, "clock")) == ("asyncio", False)

    result = run(Case).check("pass pass fail pass", "left behind")
    assert result.names == ["test_1[asyncio]", "test_1[trio]", "test_2", "test_3"]


def test_gen_test_sets_http_options():
    class Case(AsyncHTTPTestCase):
        def get_app(self):
            return lambda environ, start: crash()

        @gen_test(transport="memory", raise_app_errors=True)
        async def test(self):
            assert not hasattr(self, "http_server")
            with pytest.raises(KeyError):
                await self.fetch("/")

    run(Case).check("pass")


@pytest.mark.parametrize(
    ("options", "message"),
    [({"strikt": True}, "Did you mean 'strict'"), ({"loop_scope": "class"}, "a class keyword")],
)
def test_gen_test_refuses_other_options(options, message):
    with pytest.raises(TypeError, match=message):
        gen_test(**options)


def test_an_option_that_cannot_apply_is_an_error():
    class Case(AsyncTestCase, loop_scope="class"):
        @gen_test(virtual_time=True)
        async def test_1(self):
            pass

        @gen_test(transport="memory")
        async def test_2(self):
            pass

        def test_3(self):
            self.helper()

        @gen_test(check_leaks=True)
        async def helper(self):
            pass

    run(Case).check("error error error", "can't change virtual_time", "needs AsyncHTTP", "in force")
