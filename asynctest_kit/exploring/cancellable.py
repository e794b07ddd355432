"""`cancellable`: mark work that its caller might give up on."""

import inspect
from collections.abc import Awaitable
from typing import Any, TypeVar, overload

from asynctest_kit.backends.portable import current_backend
from asynctest_kit.core.running_test import current_test

T = TypeVar("T")
D = TypeVar("D")


@overload
async def cancellable(awaitable: Awaitable[T]) -> T | None: ...
@overload
async def cancellable(awaitable: Awaitable[T], default: D) -> T | D: ...
async def cancellable(awaitable: Awaitable[Any], default: Any = None) -> Any:
    """Await work that a schedule may cancel at any wait, as when a caller gives up.

    It then returns `default`. Under `explore` the work has a task of its own; otherwise this
    only awaits it.
    """
    if not inspect.isawaitable(awaitable):
        raise TypeError(f"cancellable() takes an awaitable, such as work(), not {awaitable!r}.")
    test = current_test()
    if test is None or test.schedule is None or not test.loop.running:
        return await awaitable
    from asynctest_kit.schedules.cancelling import Cancelling

    return await current_backend().run_cancellable(Cancelling(awaitable, test.schedule), default)
