"""Each test of tests/cases/samples/ as a pytest function, with fixtures for its set-up.

The body is the sample's own. Its `self` is a plain object, which passes calls on to `kit_test`.
"""

import contextlib
import functools
import inspect
import unittest

import pytest

from asynctest_kit import AsyncTestCase
from asynctest_kit.supervision.supervisor import current_supervisor
from tests.cases.samples import hangs, healthy, lost, outcomes

#: What only a test case has: generators, testtools, subTest, and class-level set-up.
UNITTEST_ONLY = """
    Body.test_generator Body.test_subtest AnyBackend.test_cleanup_that_was_called
    AnyBackend.test_hypothesis Patched OnTesttools SharedLoop Standard.test_fixtures_ran_once
    Standard.test_error Standard.test_subtest Standard.test_generator
    Standard.test_decorated_async_generator Standard.test_testtools_features
""".split()  # noqa: SIM905


class Self:
    def __init__(self, kit_test):
        self._others = kit_test, unittest.TestCase()
        self._kit_test, self._kit_stopped = current_supervisor(), []

    def __getattr__(self, name):
        return getattr(next(each for each in self._others if hasattr(each, name)), name)

    wait, skipTest = AsyncTestCase.wait, staticmethod(pytest.skip)


@pytest.fixture
async def cleanups():
    async with contextlib.AsyncExitStack() as stack:
        yield stack


@pytest.fixture
def this(kit_test):
    return Self(kit_test)


@pytest.fixture
def with_cleanups(this, cleanups):
    this.addCleanup, this.addAsyncCleanup = cleanups.callback, cleanups.push_async_callback
    this.enterAsyncContext = cleanups.enter_async_context


@pytest.fixture
async def asyncSetUp(this, with_cleanups, request):
    await request.function.case.asyncSetUp(this)


@pytest.fixture
async def asyncTearDown(this, request):
    yield
    await request.function.case.asyncTearDown(this)


def as_function(case, method):
    body = inspect.unwrap(method) if hasattr(method, "_kit_timeout") else method
    if inspect.iscoroutinefunction(body):

        async def test(this):
            return await body(this)
    else:

        def test(this):
            return body(this)

    options = dict(case._kit_keywords)
    if timeout := getattr(method, "_kit_timeout", None):
        options["timeout"] = timeout
    needs = [name for name in ("asyncSetUp", "asyncTearDown") if name in vars(case)]
    if any(word in inspect.getsource(method) for word in ("Cleanup(", "enterAsyncContext")):
        needs.append("with_cleanups")
    marks = [pytest.mark.kit(**options), *map(pytest.mark.usefixtures, needs)]
    if getattr(method, "__unittest_expecting_failure__", False):
        marks.append(pytest.mark.xfail(strict=True))
    test.case = case
    return functools.reduce(lambda marked, mark: mark(marked), marks, test)


def samples():
    """Yield the name of each function, its sample's class, and the sample."""
    for module in (outcomes, healthy, lost, hangs):
        for suite in unittest.defaultTestLoader.loadTestsFromModule(module):
            for case, method in {(type(t), getattr(type(t), t._testMethodName)): 0 for t in suite}:
                name = f"{case.__name__}.{method.__name__}"
                if name not in UNITTEST_ONLY and case.__name__ not in UNITTEST_ONLY:
                    short = module.__name__.rpartition(".")[2]
                    yield f"{short}_{name.replace('.', '_')}", case, method


globals().update({f"test_{name}": as_function(case, method) for name, case, method in samples()})
