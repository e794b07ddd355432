"""asyncio as a `Backend`."""

import asyncio
import concurrent.futures
from asyncio import Event, all_tasks, current_task, wrap_future  # bound now: a test may patch them
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.backends.asyncio.lean_loop import new_asyncio_loop
from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.backends.asyncio.private_apis import running_asyncio_loop
from asynctest_kit.backends.asyncio.tasks import AsyncioBackgroundTask
from asynctest_kit.core.interfaces import Backend, BackgroundTask, Loop, Start
from asynctest_kit.extras import require
from asynctest_kit.introspection.tasks import Task

if TYPE_CHECKING:
    from asynctest_kit.schedules.cancelling import Cancelling
    from asynctest_kit.schedules.schedule import Schedule

_running_loop = asyncio.get_running_loop


class AsyncioBackend(Backend):
    """The standard library's event loop."""

    name = "asyncio"
    runs_asyncio_code = True
    asgi_server = "uvicorn"

    def new_loop(self, virtual_time: bool) -> Loop:
        if not virtual_time:
            return AsyncioLoop(new_asyncio_loop())
        from asynctest_kit.backends.asyncio.virtual_time import VirtualTimeLoop
        from asynctest_kit.clocks.virtual import VirtualClock

        clock = VirtualClock()
        loop = AsyncioLoop(VirtualTimeLoop(clock))
        loop.clock = clock
        return loop

    def new_loop_with(self, virtual_time: bool, options: Mapping[str, Any]) -> Loop:
        if unknown := sorted(options.keys() - {"debug", "loop_factory", "use_uvloop"}):
            raise TypeError(
                f"asyncio takes debug, loop_factory and use_uvloop, not {unknown[0]!r}."
            )
        factory = options.get("loop_factory")
        if factory is None and options.get("use_uvloop"):
            factory = require("uvloop", "use_uvloop").new_event_loop
        if factory is None:
            loop = self.new_loop(virtual_time)
        elif virtual_time:
            raise ValueError(
                f"virtual_time needs the kit's own loop, but this test's comes from {factory!r}. "
                "Turn one of them off."
            )
        else:
            native = factory()
            is_uvloop = type(native).__module__.partition(".")[0] == "uvloop"
            loop = AsyncioLoop(native, "uvloop" if is_uvloop else "asyncio")
        if options.get("debug") is not None and loop.asyncio_loop is not None:
            loop.asyncio_loop.set_debug(options["debug"])
        return loop

    def new_scheduled_loop(self, schedule: "Schedule") -> Loop:
        from asynctest_kit.backends.asyncio.scheduled import ScheduledLoop
        from asynctest_kit.clocks.scheduled import ScheduledClock

        clock = ScheduledClock(schedule)
        loop = AsyncioLoop(ScheduledLoop(clock, schedule))
        loop.clock = clock
        return loop

    async def run_cancellable(self, work: "Cancelling", default: object) -> Any:
        from asynctest_kit.backends.asyncio.scheduled import run_cancellable

        return await run_cancellable(work, default)

    def is_running(self) -> bool:
        return running_asyncio_loop() is not None

    def current_task(self) -> Task:
        return current_task()

    def tasks(self) -> list[Task]:
        return list(all_tasks())

    def spawn(self, start: Start, name: str) -> BackgroundTask:
        return AsyncioBackgroundTask(_running_loop(), start, name)

    def new_event(self) -> Event:
        return Event()

    def checkpoint(self) -> Awaitable[None]:
        return _NEXT_TURN

    def scheduler(self) -> Callable[[Callable[[], object]], object]:
        return _running_loop().call_soon_threadsafe

    async def wait_for_future(self, future: "concurrent.futures.Future[Any]") -> Any:
        return await wrap_future(future)

    def task_group_types(self) -> list[type]:
        return private_apis.task_group_types()

    def errors_held_by(self, group: Any) -> list[BaseException]:
        return private_apis.errors_held_by(group)


class _NextTurn:
    """A wait for one round of the loop. Suites often mock `asyncio.sleep`, which does the same."""

    __await__: Any = (None,).__iter__


_NEXT_TURN = _NextTurn()
BACKEND = AsyncioBackend()
