"""What the kit asks of the running loop and its tasks, on asyncio and on trio."""

import signal
import sys
from asyncio import Event, all_tasks  # bound now, as a test may patch them
from collections.abc import Iterator
from inspect import CORO_CREATED, getcoroutinestate
from types import CoroutineType
from typing import Any

from asynctest_kit.loop.current import current_loop, report_lost_error, running_library
from asynctest_kit.loop.errors import is_cancellation
from asynctest_kit.loop.frames import format_error
from asynctest_kit.loop.stacks import Stack, await_chain

Task = Any  # an asyncio.Task or a trio.lowlevel.Task


def lose(error: BaseException, where: str) -> None:
    """Charge `error` to the running test, or print it if no test takes it."""
    if not is_cancellation(error) and not report_lost_error(error, where):
        print(f"Exception in {where or 'the background'}:\n{format_error(error)}", file=sys.stderr)


def raise_ctrl_c() -> None:
    """Raise KeyboardInterrupt. It is for `Loop.post`."""
    raise KeyboardInterrupt


def pass_on_ctrl_c() -> None:
    """Take a KeyboardInterrupt that a trio task has caught, and can't let out, to the test."""
    if (loop := current_loop()) is not None and loop.name == "trio":
        loop.post(raise_ctrl_c)  # not by a signal, which a background job ignores
    else:
        signal.raise_signal(signal.SIGINT)  # trio's handler delivers it safely


def new_event() -> Any:
    """Return an Event of the library whose loop is running."""
    return sys.modules["trio"].Event() if running_library() == "trio" else Event()


def trio_tasks(root: Task) -> Iterator[Task]:
    """Yield the tasks below `root`, apart from trio's own."""
    for nursery in root.child_nurseries:
        for task in nursery.child_tasks:
            if task.name != "<TrioToken.run_sync_soon task>":
                yield task
            yield from trio_tasks(task)


def running_tasks() -> list[Task]:
    """Return the live tasks of the running loop."""
    if running_library() == "trio":
        import trio

        return list(trio_tasks(trio.lowlevel.current_root_task()))
    return list(all_tasks())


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
