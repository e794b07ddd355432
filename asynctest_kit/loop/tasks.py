"""Start, list and cancel tasks, on asyncio and on trio."""

import asyncio
import contextvars
import functools
import signal
import sys
import weakref
from asyncio import Event, all_tasks  # bound now, as a test may patch them
from collections.abc import Awaitable, Callable, Iterator
from inspect import CORO_CREATED, getcoroutinestate
from types import CoroutineType
from typing import Any

from asynctest_kit.loop.current import report_lost_error, running_library
from asynctest_kit.loop.errors import is_cancellation, is_ctrl_c
from asynctest_kit.loop.frames import format_error
from asynctest_kit.loop.private import running_asyncio_loop
from asynctest_kit.loop.stacks import Stack, await_chain

Task = Any  # an asyncio.Task or a trio.lowlevel.Task
#: What a background task runs.
Start = Callable[[], Awaitable[object]] | Awaitable[object]


def lose(error: BaseException, where: str) -> None:
    """Charge `error` to the running test, or print it if no test takes it."""
    if not is_cancellation(error) and not report_lost_error(error, where):
        print(f"Exception in {where or 'the background'}:\n{format_error(error)}", file=sys.stderr)


class Spawned:
    """A background task that belongs to no task group or cancel scope."""

    task: Task
    done = False
    _finished: Any  # an asyncio.Event or a trio.Event

    def cancel(self) -> None:
        """Ask the task to stop."""
        raise NotImplementedError

    async def wait(self) -> None:
        """Wait for the task to end. Cancelling the wait leaves the task alone."""
        await self._finished.wait()

    def _finish(self, _task: object = None) -> None:
        self.done = True
        self._finished.set()


class AsyncioSpawned(Spawned):
    """`Spawned` on asyncio and uvloop."""

    # A loop holds its tasks weakly.
    _running: set["AsyncioSpawned"] = set()

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        start: Start,
        name: str,
        context: contextvars.Context | None = None,
    ) -> None:
        self._finished = Event()
        self._running.add(self)
        self.task = loop.create_task(self._run(start, name), name=name, context=context)
        # Also covers a task that is cancelled before its first step.
        self.task.add_done_callback(self._finish, context=contextvars.Context())

    async def _run(self, start: Start, name: str) -> None:
        try:
            await (start() if callable(start) else start)
        except (Exception, SystemExit) as error:
            lose(error, f"the task {name!r}")

    def _finish(self, _task: object = None) -> None:
        self._running.discard(self)
        super()._finish()

    def cancel(self) -> None:
        self.task.cancel()


class TrioSpawned(Spawned):
    """`Spawned` on trio: a system task, so an exception that escaped would end the whole run."""

    scopes: "weakref.WeakKeyDictionary[Task, Any]" = weakref.WeakKeyDictionary()

    def __init__(
        self,
        start: Start,
        name: str,
        context: contextvars.Context | None = None,
    ) -> None:
        import trio

        self._finished = trio.Event()
        self._scope = trio.CancelScope()
        context = contextvars.copy_context() if context is None else context
        self.task = trio.lowlevel.spawn_system_task(
            self._run, start, name, name=name, context=context
        )
        self.scopes[self.task] = self._scope

    async def _run(self, start: Start, name: str) -> None:
        try:
            with self._scope:
                await (start() if callable(start) else start)
        except GeneratorExit:
            raise
        except BaseException as error:
            if is_ctrl_c(error):
                signal.raise_signal(signal.SIGINT)  # the loop's handler delivers it safely
            else:
                lose(error, f"the task {name!r}")
        finally:
            self.scopes.pop(self.task, None)
        self._finish()

    def cancel(self) -> None:
        self._scope.cancel()


def spawn(function: Callable[..., Awaitable[object]], *args: Any, name: str = "") -> Spawned:
    """Run `function(*args)` in a new task on the running loop. What it raises is a lost error."""
    name = name or getattr(function, "__qualname__", "task")
    start = functools.partial(function, *args)
    loop = running_asyncio_loop()
    return TrioSpawned(start, name) if loop is None else AsyncioSpawned(loop, start, name)


def new_event() -> Any:
    """Return an Event of the library whose loop is running."""
    return sys.modules["trio"].Event() if running_library() == "trio" else Event()


def threadsafe_scheduler() -> Callable[[Callable[[], object]], object]:
    """Return a function that has the running loop make a call, from any thread."""
    if (loop := running_asyncio_loop()) is not None:
        return loop.call_soon_threadsafe
    import trio

    return trio.lowlevel.current_trio_token().run_sync_soon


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
