"""Catch a test whose body never ran, such as an `async def` on a plain unittest.TestCase.

Many base classes can run async tests, each in its own way. So nothing here asks what a class is:
the method is wrapped for the length of the test, to see whether anything drove what it returned.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any

from asynctest_kit.runner.internals import class_name, method_name

__unittest = True  # unittest leaves this module's frames out of tracebacks


class BodyCheck:
    """Watches the method of one test case, and its setUp and tearDown if they are async."""

    def __init__(self, test: Any) -> None:
        self._test = test
        self._replaced: dict[str, Any] = {}
        self._unstarted: list[str] = []
        self._returned: object = None
        for name in ("setUp", method_name(test), "tearDown"):
            method = getattr(test, name, None)
            if inspect.iscoroutinefunction(method):
                self._unstarted.append(name)
                self._replace(name, self._noting_start(name, method))
            elif name == method_name(test) and inspect.isroutine(method):
                self._replace(name, self._noting_value(method))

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
        if self._unstarted:
            problem = f"{self._unstarted[0]} is async"
        elif kind := _undriven_kind(self._returned):
            problem = f"{method_name(self._test)} returned {kind}"
        else:
            return None
        return (
            f"TypeError: {problem}, and {class_name(type(self._test))} did not run it.\n"
            "Derive the class from asynctest_kit.AsyncTestCase. There, async set-up goes in "
            "asyncSetUp, and a test that yields needs @gen_test.\n"
        )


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
