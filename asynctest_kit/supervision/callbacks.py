"""Functions that a test hands over to be called later: cleanups and the loop's callbacks."""

import inspect
from collections.abc import Callable, Coroutine
from typing import Any


def require_function(given: object, taker: str) -> None:
    """Refuse the result of a call where the function itself was meant."""
    if not callable(given):
        if inspect.iscoroutine(given):
            given.close()
        raise TypeError(f"{taker} takes a function, not {given!r}. Leave off the ().")


def call_now(function: Callable[[], object]) -> object:
    """Return what `function` does. Refuse a generator function, as the call runs none of it."""
    result = function()
    if result is not None and (
        inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
    ):
        raise TypeError(
            f"{name_of(result)}() is a generator, so none of it ran. Write it with `async def` "
            "and no `yield`."
        )
    return result


def coroutine_from(function: Callable[[], object]) -> Coroutine[Any, Any, Any] | None:
    """Call `function`, and return the result if the work is done only by awaiting it.

    That includes Cython's coroutines and an async generator's `aclose()`. It leaves out a future,
    such as create_task returns, which runs anyway and which nobody may mean to wait for.
    """
    result = call_now(function)
    return result if isinstance(result, Coroutine) else None


def call_without_loop(function: Callable[[], object], problem: str) -> None:
    """Call a cleanup that nothing can await. If it needs that, raise with `problem` as advice."""
    if (coroutine := coroutine_from(function)) is not None:
        coroutine.close()
        raise TypeError(f"A cleanup returned the coroutine {name_of(coroutine)}() {problem}")


def name_of(started: object) -> str:
    """Return the name of a coroutine's or a generator's function, or else of its type."""
    return getattr(started, "__qualname__", type(started).__name__)
