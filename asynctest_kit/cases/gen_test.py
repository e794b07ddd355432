"""`gen_test`: run a coroutine or a generator as a test."""

import contextlib
import functools
import inspect
from collections.abc import Awaitable, Callable
from typing import Any, overload

from asynctest_kit.cases import generators, private_apis
from asynctest_kit.cases.unittest_phases import UnittestPhases
from asynctest_kit.core.errors import refuse_undriven
from asynctest_kit.settings import optional_duration

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

Method = Callable[..., Any]


@overload
def gen_test(func: Method, timeout: float | str | None = None) -> Method: ...
@overload
def gen_test(*, timeout: float | str | None = None) -> Callable[[Method], Method]: ...
def gen_test(func: Method | None = None, timeout: float | str | None = None) -> Any:
    """Run an `async def` or a generator on the test's loop, for at most `timeout` seconds.

    A generator may yield an awaitable, a concurrent future, None, or a list or dict of them.
    """
    seconds = optional_duration(timeout)
    if func is None:
        return functools.partial(gen_test, timeout=timeout)
    name = name_of_decorated(func)

    @functools.wraps(func)  # hypothesis passes `self` by keyword
    def wrapper(self: object, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(self, UnittestPhases):
            raise TypeError(
                f"@gen_test needs a method of AsyncTestCase, and {type(self).__name__} isn't one. "
                "Derive the class from asynctest_kit.AsyncTestCase."
            )
        test = self._kit_test
        with contextlib.ExitStack() as patches:
            if not test.driver.running and seconds is not None:
                patches.callback(setattr, test.test, "own_timeout", test.test.own_timeout)
                test.test.own_timeout = seconds
            result = private_apis.call_with_lasting_patches(func, patches, (self, *args), kwargs)
            if inspect.isgenerator(result):
                result = generators.drive(result)
            if not inspect.isawaitable(result):
                refuse_undriven(name, result)
                return result
            if test.driver.running:  # called by other async code, such as an outer decorator
                return _awaited(result, patches.pop_all())
            return test.wait_for(name, result)

    # An async decorator outside this one copies it, and so gets the same deadline.
    wrapper._kit_timeout = seconds  # type: ignore[attr-defined]
    return wrapper


def name_of_decorated(func: object) -> str:
    """Return what a hang report calls the test. Refuse the number in `@gen_test(10)`."""
    if not callable(func):
        raise TypeError(f"gen_test decorates a method. For a deadline, write timeout={func!r}.")
    return getattr(func, "__name__", "The test")


async def _awaited(awaitable: Awaitable[Any], patches: contextlib.ExitStack) -> Any:
    with patches:
        return await awaitable
