"""Questions about one task or coroutine, of any loop library."""

import contextvars
import gc
from inspect import CORO_CREATED, getcoroutinestate
from types import CoroutineType
from typing import Any

from asynctest_kit.introspection.stacks import Stack, await_chain

Task = Any  # an asyncio.Task or a trio.lowlevel.Task


def coroutine_of(task: Task) -> Any:
    """Return the coroutine that `task` runs."""
    return task.get_coro() if hasattr(task, "get_coro") else task.coro


def is_unstarted(coroutine: object) -> bool:
    """Tell whether `coroutine` is one, and has yet to take its first step."""
    return type(coroutine) is CoroutineType and getcoroutinestate(coroutine) == CORO_CREATED


def unstarted_in(coroutine: Any) -> list[Any]:
    """Return `coroutine` if it has not started, and likewise the coroutines that it was given."""
    if not is_unstarted(coroutine):
        return []
    code, held = coroutine.cr_code, coroutine.cr_frame.f_locals
    arguments = (value for name, value in held.items() if name not in code.co_freevars)
    return [coroutine, *(each for argument in arguments for each in unstarted_in(argument))]


def describe(task: Task) -> tuple[str, Stack]:
    """Return the name of `task`, and where it waits."""
    name = task.get_name() if hasattr(task, "get_name") else task.name
    return name, await_chain(coroutine_of(task))


def task_context(task: Task) -> contextvars.Context | None:
    """Return the context that `task` runs in."""
    if hasattr(task, "get_context"):  # from Python 3.12
        return task.get_context()  # type: ignore[no-any-return]
    held = [task.context] if hasattr(task, "context") else gc.get_referents(task)
    return next((each for each in held if isinstance(each, contextvars.Context)), None)


def unawaited(future: object) -> str:
    """Name a task or future whose error nobody asked for."""
    name = getattr(future, "get_name", None)
    return f"the task {name()!r}, which nobody awaited" if name else "a future that nobody awaited"


def is_task(thing: object) -> bool:
    """Tell whether `thing` is a task, of any loop library."""
    return hasattr(thing, "get_coro") or hasattr(thing, "coro")
