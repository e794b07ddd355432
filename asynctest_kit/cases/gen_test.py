"""`gen_test`: run a coroutine or a generator as a test."""

import contextlib
import functools
import inspect
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, Unpack, overload

from asynctest_kit.cases import generators, private_apis
from asynctest_kit.cases.unittest_phases import UnittestPhases
from asynctest_kit.core.errors import refuse_undriven
from asynctest_kit.settings import MethodOptions, optional_duration, parse_options, spelling_advice

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

Method = Callable[..., Any]


@overload
def gen_test(
    func: Method, timeout: float | str | None = None, **options: Unpack[MethodOptions]
) -> Method: ...
@overload
def gen_test(
    *, timeout: float | str | None = None, **options: Unpack[MethodOptions]
) -> Callable[[Method], Method]: ...
def gen_test(
    func: Method | None = None, timeout: float | str | None = None, **options: Unpack[MethodOptions]
) -> Any:
    """Run an `async def` or a generator on the test's loop, for at most `timeout` seconds.

    A generator may yield an awaitable, a concurrent future, None, or a list or dict of them.
    `options` are class keywords, such as `virtual_time=True`, for this one test.
    """
    seconds = optional_duration(timeout)
    keywords = _parse(options)
    if func is None:
        return functools.partial(gen_test, timeout=timeout, **keywords)
    name = name_of_decorated(func)

    @functools.wraps(func)  # hypothesis passes `self` by keyword
    def wrapper(self: object, *args: Any, **kwargs: Any) -> Any:
        if not isinstance(self, UnittestPhases):
            raise TypeError(
                f"@gen_test needs a method of AsyncTestCase, and {type(self).__name__} isn't one. "
                "Derive the class from asynctest_kit.AsyncTestCase."
            )
        test = self._kit_test
        if keywords and not keywords.items() <= getattr(self, "_kit_keywords", {}).items():
            raise TypeError(
                f"The options of @gen_test on {name} are not in force. They apply to a test "
                "method itself, and a decorator above gen_test must use functools.wraps."
            )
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
    if keywords:
        # No underscore: Hypothesis's @given copies only public attributes.
        vars(wrapper)["kit_options"] = {**getattr(func, "kit_options", {}), **keywords}
    return wrapper


def _parse(options: Mapping[str, object]) -> dict[str, Any]:
    known = ["timeout", *MethodOptions.__annotations__]
    for name in options:
        if name == "loop_scope":
            raise TypeError("loop_scope is a class keyword. It can't apply to one test.")
        if name not in known:
            raise TypeError(f"gen_test has no option {name!r}. {spelling_advice(name, known)}")
    return parse_options(options)


def name_of_decorated(func: object) -> str:
    """Return what a hang report calls the test. Refuse the number in `@gen_test(10)`."""
    if not callable(func):
        raise TypeError(f"gen_test decorates a method. For a deadline, write timeout={func!r}.")
    return getattr(func, "__name__", "The test")


async def _awaited(awaitable: Awaitable[Any], patches: contextlib.ExitStack) -> Any:
    with patches:
        return await awaitable
