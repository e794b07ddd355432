"""`gen_test`, with Tornado's rules for what a generator may yield."""

import asyncio
import functools
import inspect
from collections.abc import Callable
from typing import Any, overload

from tornado import gen

from asynctest_kit.cases import generators
from asynctest_kit.cases.gen_test import Method, name_of_decorated
from asynctest_kit.compat.tornado.loops import driver_of
from asynctest_kit.core.running_test import seconds_for

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


@overload
def gen_test(func: Method, timeout: float | str | None = None) -> Method: ...
@overload
def gen_test(*, timeout: float | str | None = None) -> Callable[[Method], Method]: ...
def gen_test(func: Method | None = None, timeout: float | str | None = None) -> Any:
    """Run an `async def` or a generator on `self.io_loop`, for at most `timeout` seconds.

    A generator may yield whatever `gen.coroutine` accepts. Running late raises a TimeoutError.
    """
    if func is None:
        return functools.partial(gen_test, timeout=timeout)
    name = name_of_decorated(func)

    @functools.wraps(func)
    def wrapper(self: object, /, *args: Any, **kwargs: Any) -> Any:
        call = functools.partial(func, self, *args, **kwargs)
        return driver_of(self).run(_outcome, call, timeout=seconds_for(timeout), what=name)

    return wrapper


vars(gen_test)["__test__"] = False  # some collectors take any name with "test" in it


async def _outcome(call: Callable[[], Any]) -> Any:
    try:
        result = call()
        if inspect.isgenerator(result):
            return await generators.drive(result, _wait_for)
    except gen.Return as returned:
        return returned.value
    return await result if inspect.isawaitable(result) else result


async def _wait_for(yielded: Any) -> Any:
    future = gen.convert_yielded(yielded)
    return await (asyncio.sleep(0) if future is gen.moment else asyncio.wrap_future(future))
