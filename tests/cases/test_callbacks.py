"""A cleanup or a callback runs, or the test says that it did not."""

import asyncio

import anyio
import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import run


def two_steps(done):
    done.append("ran")
    yield


async def async_steps(done):
    done.append("ran")
    yield


async def opened(done):
    async def rows():
        try:
            yield
        finally:
            done.append("closed")

    generator = rows()
    await anext(generator)
    return generator


def test_a_cleanup_may_return_a_coroutine_that_is_not_pythons_own(backend):
    done = []

    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            self.addCleanup(done.append, "the next cleanup")
            self.addCleanup((await opened(done)).aclose)

    run(Case).check("pass")
    assert done == ["closed", "the next cleanup"]


def test_so_may_a_callback(backend):
    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            done = []
            self.rows = await opened(done)
            self.io_loop.add_callback(self.rows.aclose)
            with anyio.fail_after(10):
                while not done:
                    await anyio.lowlevel.checkpoint()

    run(Case).check("pass")


@pytest.mark.parametrize("function", [two_steps, async_steps])
@pytest.mark.parametrize("taker", ["addCleanup", "addAsyncCleanup", "addClassCleanup", "callback"])
def test_a_generator_function_is_an_error(function, taker):
    done = []

    class Case(AsyncTestCase):
        def test(self):
            getattr(self, taker, self.io_loop.add_callback)(function, done)

    outcomes = "pass error" if taker == "addClassCleanup" else "error"
    run(Case).check(outcomes, f"{function.__name__}() is a generator, so none of it ran")
    assert done == []


def test_a_cleanup_may_return_a_generator_or_a_future_by_the_way():
    class Case(AsyncTestCase):
        def test(self):
            held = [two_steps([]), asyncio.get_event_loop().create_future()]
            self.addCleanup(held.pop)
            self.addCleanup(held.pop)

    run(Case).check("pass")


@pytest.mark.parametrize("loop_scope", ["test", "class"])
def test_an_async_class_cleanup_is_an_error_and_the_others_run(loop_scope):
    done = []

    class Case(AsyncTestCase, loop_scope=loop_scope):
        @classmethod
        def setUpClass(cls):
            cls.addClassCleanup(lambda *, function: done.append(function), function="plain")
            cls.addClassCleanup(opened, done)

        def test(self):
            pass

    run(Case).check("pass error", "the coroutine opened()", "addAsyncClassCleanup")
    assert done == ["plain"]


def test_an_async_cleanup_whose_loop_never_opened_says_so():
    class Case(AsyncTestCase):
        def __init__(self, name):
            super().__init__(name)
            self.addCleanup(opened, [])

        def get_new_ioloop(self):
            raise OSError("no loop today")

        def test(self):
            pass

    run(Case).check("error error", "no loop today", "opened() while the test had no open loop")
