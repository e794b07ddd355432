"""Catch a test whose body never ran, such as an `async def` on a plain unittest.TestCase.

Many base classes can run async tests, each in its own way. So nothing here asks what a class is:
the method is wrapped for the length of the test, to see whether anything drove what it returned.
"""

import functools
import inspect
import unittest
from collections.abc import Callable, Iterator
from inspect import CORO_CREATED, getcoroutinestate
from typing import Any

from asynctest_kit.runner.collect.items import Item
from asynctest_kit.runner.core.private_apis import Test, class_name, cleanup_hook, method_name

__unittest = True  # unittest leaves this module's frames out of tracebacks


class BodyCheck:
    """A check that one test's method, cleanups, and async set-up and teardown really ran."""

    def __init__(self, test: Any) -> None:
        self._test = test
        self._replaced: dict[str, Any] = {}
        self._unstarted: list[str] = []
        self._returned: object = None
        self._from_cleanups: list[Any] = []
        # A base may have these two for the sake of its other, async, subclasses.
        own = [name for name in ("asyncSetUp", "asyncTearDown") if name in vars(type(test))]
        for name in ("setUp", method_name(test), "tearDown", *own):
            method = getattr(test, name, None)
            if inspect.iscoroutinefunction(method):
                self._unstarted.append(name)
                self._replace(name, self._noting_start(name, method))
            elif name == method_name(test) and inspect.isroutine(method):
                self._replace(name, self._noting_value(method))
        if hook := cleanup_hook(test):
            self._replace(hook, self._call_cleanup)

    def _call_cleanup(self, function: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
        if inspect.iscoroutine(result := function(*args, **kwargs)):
            self._from_cleanups.append(result)

    def _replace(self, name: str, wrapper: object) -> None:
        self._replaced[name] = vars(self._test).get(name)
        vars(self._test)[name] = wrapper

    def _noting_start(self, name: str, method: Callable[..., Any]) -> object:
        @functools.wraps(method)
        async def wrapper(*args: object, **kwargs: object) -> object:
            if name in self._unstarted:
                self._unstarted.remove(name)
            return await method(*args, **kwargs)

        return wrapper

    def _noting_value(self, method: Callable[..., Any]) -> object:
        @functools.wraps(method)
        def wrapper(*args: object, **kwargs: object) -> object:
            self._returned = method(*args, **kwargs)
            return self._returned

        return wrapper

    def finish(self) -> str | None:
        """Put the methods back. If one of them never ran, return a message that says so."""
        for name, original in self._replaced.items():
            vars(self._test).pop(name, None)
            if original is not None:
                vars(self._test)[name] = original
        dropped = [each for each in self._from_cleanups if getcoroutinestate(each) == CORO_CREATED]
        for coroutine in dropped:
            coroutine.close()
        if self._unstarted:
            problem = f"{self._unstarted[0]} is async"
        elif kind := _undriven_kind(self._returned):
            problem = f"{method_name(self._test)} returned {kind}"
        elif dropped:
            problem = f"the cleanup {dropped[0].__qualname__} is async"
        else:
            return None
        return (
            f"TypeError: {problem}, and {class_name(type(self._test))} did not run it.\n"
            "Derive the class from asynctest_kit.AsyncTestCase. There, async set-up goes in "
            "asyncSetUp, and a test that yields needs @gen_test.\n"
        )


class BodyChecks:
    """The maker of a `BodyCheck` for each test that needs one, in time for unittest to use it.

    That is when the test starts, except on versions such as Python 3.12.1, which have looked its
    method up by then. Only there is it done sooner, since a wrapped test cannot be pickled.
    """

    def __init__(self) -> None:
        self._is_early = not _start_test_comes_first()
        self._waiting: dict[int, BodyCheck | None] = {}

    def expect(self, tests: Iterator[Test]) -> Iterator[Test]:
        """Return the same tests, to be run as they are yielded."""
        return self._checked_early(tests) if self._is_early else tests

    def _checked_early(self, tests: Iterator[Test]) -> Iterator[Test]:
        for test in tests:
            cases = {id(case): case for case in Item(test, None).cases()}
            self._waiting = {key: _check_for(case) for key, case in cases.items()}
            del cases
            yield test
            for unused in filter(None, self._waiting.values()):
                unused.finish()

    def begin(self, test: object) -> BodyCheck | None:
        """Return the check for a test that is starting."""
        return self._waiting.pop(id(test), None) if self._is_early else _check_for(test)


def _check_for(test: object) -> BodyCheck | None:
    runs_async = getattr(test, "__runs_async_tests__", False)
    return None if runs_async or not hasattr(test, "__dict__") else BodyCheck(test)


def _start_test_comes_first() -> bool:
    class Replacing(unittest.TestResult):
        def startTest(self, test: Any) -> None:
            test.runTest = lambda: None

    class Probe(unittest.TestCase):
        def runTest(self) -> None:
            self.skipTest("")

    result = Replacing()
    Probe().run(result)
    return not result.skipped


def _undriven_kind(value: Any) -> str | None:
    if value is None:
        return None
    if inspect.iscoroutine(value) and value.cr_frame is not None:
        return "a coroutine"
    if inspect.isgenerator(value) and value.gi_frame is not None:
        return "a generator"
    if inspect.isasyncgen(value) and value.ag_frame is not None:
        return "an async generator"
    if inspect.isawaitable(value) and hasattr(value, "done") and value.done() is False:
        return "a pending future"
    return None
