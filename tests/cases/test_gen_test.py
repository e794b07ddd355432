import concurrent.futures
import functools
import os
import unittest
from unittest import mock

import anyio
import pytest

from asynctest_kit import AsyncTestCase, gen_test
from asynctest_kit.core.running_test import default_timeout
from tests.inner import run


async def echo(value):
    await anyio.sleep(0)
    if isinstance(value, Exception):
        raise value
    return value


def test_what_a_generator_may_yield(backend):
    class Case(AsyncTestCase, backends=[backend]):
        @gen_test
        def test(self):
            pool = self.enterContext(concurrent.futures.ThreadPoolExecutor())
            assert (yield echo(1)) == 1
            assert (yield None) is None
            assert (yield pool.submit(int, "2")) == 2
            twice = echo(3)
            assert (yield [twice, [pool.submit(int), None], twice]) == [3, [0, None], 3]
            assert (yield {"a": echo(4), "b": {}}) == {"a": 4, "b": {}}
            with self.assertRaises(KeyError):
                yield echo(KeyError())
            with self.assertRaisesRegex(TypeError, "Can't wait for 5"):
                yield 5
            self.fail("the end")

    run(Case).check("fail", "AssertionError: the end")


def test_a_list_runs_together_and_loses_no_error(backend):
    class Case(AsyncTestCase, backends=[backend]):
        @gen_test
        def test_a(self):
            event = anyio.Event()

            async def set_it():
                event.set()

            yield [event.wait(), set_it()]

        @gen_test
        def test_b(self):
            with self.assertRaises(KeyError):
                yield [echo(KeyError()), echo(ValueError("second"))]

    run(Case).check("pass error", "ValueError: second")


def test_arguments_and_results_pass_through():
    class Case(AsyncTestCase):
        @gen_test
        def helper(self, first, second):
            return (yield echo((first, second)))

        def test_from_sync_code(self):
            assert self.helper(1, second=2) == (1, 2)

        async def test_from_async_code(self):
            assert await self.helper(1, second=2) == (1, 2)

    run(Case).check("pass pass")


def passing_through(method):
    @functools.wraps(method)
    def wrapper(*args, **kwargs):
        return method(*args, **kwargs)

    return wrapper


def awaiting(method):
    @functools.wraps(method)
    async def wrapper(*args, **kwargs):
        return await method(*args, **kwargs)

    return wrapper


@pytest.mark.parametrize("style", ["coroutine", "generator"])
@pytest.mark.parametrize("order", ["pg", "gp", "tgp", "gtp", "ptg", "pag", "gmp", "mgp"])
def test_other_decorators_work_in_any_order(style, order):
    def check(getcwd, **others):
        assert os.getcwd is getcwd
        assert all(getattr(os, name) is value for name, value in others.items())
        raise KeyError("the body ran")

    async def coroutine(self, getcwd, **others):
        await echo(None)
        check(getcwd, **others)

    def generator(self, getcwd, **others):
        yield None
        check(getcwd, **others)

    decorators = {
        "g": gen_test,
        "p": mock.patch("os.getcwd"),
        "m": mock.patch.multiple("os", getlogin=mock.DEFAULT),
        "t": passing_through,
        "a": awaiting,
    }
    method = locals()[style]
    for letter in reversed(order):
        method = decorators[letter](method)
    real = os.getcwd
    run(type("Case", (AsyncTestCase,), {"test": method})).check("error", "KeyError: 'the body ran'")
    assert os.getcwd is real


def test_the_decorator_wins_over_the_class_and_the_class_over_the_environment(monkeypatch):
    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", "10ms")

    class Environment(AsyncTestCase):
        async def test(self):
            await anyio.sleep_forever()

    class Class(Environment, timeout=0.02):
        pass

    class Decorator(Class):
        test = gen_test(timeout="30ms")(Environment.test)

    class NoLimit(Class):
        @gen_test(timeout=0)
        async def test(self):
            await anyio.sleep(0.05)

    events = run(Environment, Class, Decorator, NoLimit).check("fail fail fail pass").events
    for (_, _, report), seconds in zip(events, ("0.01", "0.02", "0.03"), strict=False):
        assert f"after {seconds} seconds" in report


@pytest.mark.parametrize("outer", [passing_through, awaiting])
def test_the_decorators_deadline_covers_the_waits_inside_and_no_more(outer):
    class Case(AsyncTestCase, timeout=7):
        @outer
        @gen_test(timeout=9)
        async def test(self):
            assert default_timeout() == 9

        def tearDown(self):
            assert default_timeout() == 7

    run(Case).check("pass")


def test_a_plain_test_case_is_told_what_to_derive_from():
    class Case(unittest.TestCase):
        @gen_test
        async def test(self):
            pass

    run(Case).check("error", "Derive the class from asynctest_kit.AsyncTestCase")


def test_a_timeout_given_by_position_is_refused():
    with pytest.raises(TypeError, match="timeout=10"):
        gen_test(10)


def test_a_patched_dict_lasts_for_a_generator():
    prices = {"tea": 1}

    class Case(AsyncTestCase):
        @gen_test
        @mock.patch.dict(prices, tea=2)
        @mock.patch("os.getcwd")
        def test(self, getcwd):
            yield
            assert (prices, os.getcwd) == ({"tea": 2}, getcwd)

    run(Case).check("pass")
    assert prices == {"tea": 1}


def test_patches_on_the_class_and_the_method_with_several_backends():
    @mock.patch("os.getcwd")
    class Case(AsyncTestCase, backends=["asyncio", "trio"]):
        @mock.patch("os.getlogin")
        async def test_async(self, *mocks):
            await anyio.sleep(0)
            assert mocks == (os.getlogin, os.getcwd)

        @gen_test
        @mock.patch("os.getlogin")
        def test_generator(self, *mocks):
            yield
            assert mocks == (os.getlogin, os.getcwd)

    run(Case).check("pass " * 4)
