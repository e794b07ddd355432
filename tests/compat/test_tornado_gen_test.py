"""compat.tornado's gen_test."""

import asyncio
import concurrent.futures
import traceback
import unittest
from unittest import mock

import pytest
from tornado import gen, util
from tornado.ioloop import IOLoop
from tornado.locks import Event

from asynctest_kit.compat.tornado import AsyncTestCase, gen_test
from tests.inner import run


@gen.coroutine
def double(number):
    yield gen.moment
    raise gen.Return(2 * number)


class Yieldables(AsyncTestCase):
    @gen_test
    def test_each_kind(self):
        assert (yield double(1)) == 2
        assert (yield [double(1), asyncio.sleep(0, 3)]) == [2, 3]
        assert (yield {"a": double(2)}) == {"a": 4}
        with concurrent.futures.ThreadPoolExecutor() as pool:
            assert (yield pool.submit(pow, 2, 3)) == 8

    @gen_test
    def test_none_and_moment_let_the_loop_run(self):
        ran = []
        for pause in (None, gen.moment):
            self.io_loop.add_callback(ran.append, pause)
            yield pause
            assert ran[-1] is pause

    @gen_test
    def test_a_bad_yield_is_raised_in_the_generator(self):
        with pytest.raises(gen.BadYieldError):
            yield 42

    @gen_test
    def test_a_plain_function_runs_on_the_loop(self):
        assert asyncio.get_running_loop() is self.io_loop.asyncio_loop

    @mock.patch("os.getcwd", return_value="/patched")
    @gen_test
    async def test_arguments_come_through(self, getcwd):
        assert getcwd() == "/patched"

    def test_a_helper_returns_its_value(self):
        @gen_test
        def helper(self, number):
            raise gen.Return((yield double(number)))

        assert helper(self, number=4) == 8

    def test_a_timeout_has_tornados_type_and_shows_the_stuck_line(self):
        @gen_test(timeout=0.2)
        def stuck(self):
            yield Event().wait()

        with pytest.raises(util.TimeoutError) as caught:
            stuck(self)
        assert "yield Event().wait()" in "".join(traceback.format_exception(caught.value))


def test_the_class_timeout_applies_and_a_swallowed_one_still_fails():
    class Case(AsyncTestCase, timeout=0.2):
        @gen_test
        async def test(self):
            try:
                await Event().wait()
            except BaseException:
                pass

    run(Case).check("fail", "test timed out after 0.2 seconds")


def test_a_coroutine_behind_a_plain_decorator_still_runs():
    async def body(self):
        self.fail("it ran")

    class Case(AsyncTestCase):
        test = gen_test(lambda self: body(self))

    run(Case).check("fail", "it ran")


def test_any_case_with_an_io_loop_will_do():
    class Case(unittest.TestCase):
        def setUp(self):
            self.io_loop = IOLoop(make_current=False)
            self.addCleanup(self.io_loop.close)

        @gen_test
        def test(self):
            self.assertEqual((yield double(1)), 3)

    run(Case).check("fail", "2 != 3")


def test_a_bare_number_is_refused():
    with pytest.raises(TypeError, match="timeout=10"):
        gen_test(10)


@pytest.mark.parametrize("method", ["run_sync", "start"])
def test_a_timeout_that_the_class_chose_limits_its_own_runs_of_the_loop(method):
    class Case(AsyncTestCase, timeout=0.1):
        def test(self):
            self.io_loop.run_sync(
                asyncio.Event().wait
            ) if method == "run_sync" else self.io_loop.start()

    run(Case).check("fail", "The run of the loop timed out after 0.1 seconds")


def test_the_default_timeout_does_not(monkeypatch):
    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", "0.01")

    class Case(AsyncTestCase):
        def test(self):
            self.io_loop.run_sync(lambda: asyncio.sleep(0.1))

    run(Case).check("pass")
