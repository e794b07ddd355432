"""trio as a `Backend`."""

import concurrent.futures
import contextlib
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any

import trio

from asynctest_kit.backends.trio import private_apis
from asynctest_kit.backends.trio.tasks import TrioBackgroundTask, pass_on_ctrl_c, tasks_below
from asynctest_kit.core.errors import cancellation_types
from asynctest_kit.core.interfaces import Backend, BackgroundTask, Loop, Start
from asynctest_kit.introspection.tasks import Task

if TYPE_CHECKING:
    from asynctest_kit.schedules.cancelling import Cancelling
    from asynctest_kit.schedules.schedule import Schedule


class TrioBackend(Backend):
    """The trio library."""

    name = "trio"
    runs_asyncio_code = False
    asgi_server = "hypercorn"

    def new_loop(self, virtual_time: bool) -> Loop:
        return self.new_loop_with(virtual_time, {})

    def new_loop_with(self, virtual_time: bool, options: Mapping[str, Any]) -> Loop:
        from asynctest_kit.backends.trio.loop import TrioLoop
        from asynctest_kit.clocks.virtual import VirtualClock

        if virtual_time and options.get("clock") is not None:
            raise ValueError("virtual_time and trio's clock option both set the clock. Drop one.")
        return TrioLoop(VirtualClock() if virtual_time else None, options)

    def new_scheduled_loop(self, schedule: "Schedule") -> Loop:
        from asynctest_kit.backends.trio.scheduled import ScheduledTrioLoop
        from asynctest_kit.clocks.scheduled import ScheduledClock

        return ScheduledTrioLoop(ScheduledClock(schedule), schedule)

    async def run_cancellable(self, work: "Cancelling", default: object) -> Any:
        from asynctest_kit.backends.trio.scheduled import run_cancellable

        return await run_cancellable(work, default)

    def is_running(self) -> bool:
        try:  # in_trio_task() is newer than some trios that another library may have imported
            trio.lowlevel.current_task()
        except RuntimeError:
            return False
        return True

    def current_task(self) -> Task:
        return trio.lowlevel.current_task()

    def tasks(self) -> list[Task]:
        return list(tasks_below(trio.lowlevel.current_root_task()))

    def spawn(self, start: Start, name: str) -> BackgroundTask:
        return TrioBackgroundTask(start, name)

    def new_event(self) -> trio.Event:
        return trio.Event()

    def checkpoint(self) -> Awaitable[None]:
        return trio.lowlevel.checkpoint()

    def scheduler(self) -> Callable[[Callable[[], object]], object]:
        return trio.lowlevel.current_trio_token().run_sync_soon

    async def wait_for_future(self, future: "concurrent.futures.Future[Any]") -> Any:
        done, schedule = trio.Event(), self.scheduler()

        def wake(_future: object) -> None:
            with contextlib.suppress(trio.RunFinishedError):
                schedule(done.set)

        future.add_done_callback(wake)
        await done.wait()
        return future.result()

    def task_group_types(self) -> list[type]:
        return [trio.Nursery]

    def errors_held_by(self, group: Any) -> list[BaseException]:
        return private_apis.errors_held_by(group)

    def pass_on_ctrl_c(self) -> None:
        pass_on_ctrl_c()


cancellation_types.append(trio.Cancelled)

BACKEND = TrioBackend()
