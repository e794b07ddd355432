"""Start background tasks that belong to no task group, on asyncio and on trio."""

import asyncio
import contextvars
import functools
import weakref
from asyncio import Event
from collections.abc import Awaitable, Callable
from typing import Any

from asynctest_kit.loop.errors import is_ctrl_c
from asynctest_kit.loop.private import running_asyncio_loop
from asynctest_kit.loop.tasks import Task, lose, pass_on_ctrl_c

#: What a background task runs.
Start = Callable[[], Awaitable[object]] | Awaitable[object]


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
                pass_on_ctrl_c()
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
