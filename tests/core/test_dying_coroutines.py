"""A collection while a coroutine is being freed leaves the kit no reference to freed memory."""

import weakref

import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import python, run

CASE = """
import asyncio, gc, unittest, warnings
from unittest import mock
from asynctest_kit import AsyncTestCase

class Collects:
    def __del__(self):
        gc.collect(0)

async def cleans_up():
    try:
        await asyncio.sleep(0)
    finally:
        gc.collect(0)

async def holds(argument):
    await asyncio.sleep(0)

class Case(AsyncTestCase):
    async def test_in_its_finally(self):
        cleans_up().send(None)

    async def test_as_its_locals_go(self):
        holds(Collects()).send(None)

    async def test_as_it_is_reported(self):
        send = mock.AsyncMock()
        send.__repr__ = lambda self: str(gc.collect(0))
        send()

    async def test_in_a_hook_of_the_tests_own(self):
        with mock.patch("warnings._warn_unawaited_coroutine", lambda _: gc.collect(0)):
            holds(None)

    async def test_as_python_warns(self):
        with warnings.catch_warnings(action="always"):
            warnings.showwarning = lambda *_: gc.collect(0)
            holds(None)

unittest.main()
"""


@pytest.mark.parametrize(
    ("name", "forgotten"),
    [
        ("in_its_finally", 0),
        ("as_its_locals_go", 0),
        ("as_it_is_reported", 1),
        ("in_a_hook_of_the_tests_own", 0),
    ],
)
def test_a_collection(name, forgotten):
    # This allocator overwrites what is freed, so that reading it crashes.
    done = python("-c", CASE, f"Case.test_{name}", PYTHONMALLOC="debug")
    assert (done.returncode, done.stdout.count("was never awaited")) == (forgotten, forgotten)


def test_a_collection_on_a_python_with_no_hook():
    script = f"import warnings; del warnings._warn_unawaited_coroutine\n{CASE}"
    done = python("-c", script, "Case.test_as_python_warns", PYTHONMALLOC="debug")
    assert done.returncode == 0, done.stdout


def test_a_dropped_coroutine_lets_go_of_its_arguments():
    async def holds(argument):
        pass

    class Case(AsyncTestCase):
        async def test(self):
            argument = set()
            held = weakref.ref(argument)
            holds(argument)
            del argument
            assert held() is None

    assert "AssertionError" not in run(Case).check("error", "never awaited").report
