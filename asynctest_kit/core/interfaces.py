"""What the kit needs from a loop library. A backend implements these, and `TestTask`."""

import abc
import asyncio
import concurrent.futures
import contextvars
from collections.abc import Awaitable, Callable, Mapping
from typing import TYPE_CHECKING, Any, Protocol

from asynctest_kit.core.test_task import TestTask
from asynctest_kit.introspection.tasks import Task

if TYPE_CHECKING:
    from asynctest_kit.schedules.cancelling import Cancelling
    from asynctest_kit.schedules.schedule import Schedule

#: What a background task runs.
Start = Callable[[], Awaitable[object]] | Awaitable[object]
#: Takes a change back.
Undo = Callable[[], object]


class Clock(Protocol):
    """A loop's virtual clock."""

    #: Whether the clock moves by itself.
    autojump: bool

    def explain(self) -> str:
        """Say, for a hang report, why the clock is not jumping."""

    def _take_note(self) -> str:
        """Return, once, what a failed test's report should say about the jumps, or ""."""

    def close(self) -> None:
        """Release what the clock holds."""


class Event(Protocol):
    """A signal between the tasks of one loop."""

    def set(self) -> None:
        """Wake the tasks that wait."""

    async def wait(self) -> object:
        """Return once the event is set."""


class BackgroundTask(abc.ABC):
    """A task that belongs to no task group or cancel scope. What it raises is a lost error.

    anyio has no such task: each of its tasks needs a group, which one other task must hold open.
    """

    task: Task

    @abc.abstractmethod
    def cancel(self) -> None:
        """Ask the task to stop."""

    @abc.abstractmethod
    async def wait(self) -> None:
        """Wait for the task to end. Cancelling the wait leaves the task alone."""


class Timer(Protocol):
    """A call that is scheduled for later."""

    def cancel(self) -> None:
        """Drop the call, if it has not run."""


class StepObserver(Protocol):
    """An object that is told about each task step and callback."""

    def step_began(self, subject: object) -> None:
        """A step of `subject`, a task or a callback, begins."""

    def step_ended(self, subject: object) -> None:
        """The step has ended."""


class Loop(abc.ABC):
    """An event loop that runs on the calling thread, and only inside `run`."""

    name: str
    clock: Clock | None = None
    #: The asyncio loop underneath, if there is one.
    asyncio_loop: asyncio.AbstractEventLoop | None = None

    def begin_test(
        self,
        strict: bool,
        guard_run: Callable[[Callable[[], None]], None] | None,
        note_timer: Callable[[Timer], None] | None,
    ) -> list[Undo]:
        """Become the thread's current loop, and return what to undo when the test ends.

        Each run of the loop that the test starts by itself goes through `guard_run`, and each
        timer that the user's own code sets goes to `note_timer`.
        """
        return []

    def set_aside(self) -> None:  # noqa: B027
        """Leave the thread free for other loops, except between `begin_test` and its undoing."""

    @abc.abstractmethod
    def abandon(self, task: Task) -> None:
        """Never run another step of `task`, and keep the library quiet about that."""

    @abc.abstractmethod
    def parent_of(self, task: Task) -> Task | None:
        """Return the task that holds the task group of `task` open, if it is in one."""

    def starter_of(self, task: Task) -> Task | None:
        """Return the task that started `task`, where tasks can start outside a group."""
        return None

    def explain_stall(self) -> str:
        """Say, for a hang report, why timers may not be firing."""
        return "" if self.clock is None else self.clock.explain()

    @property
    @abc.abstractmethod
    def closed(self) -> bool:
        """Whether the loop can no longer run."""

    @abc.abstractmethod
    def has_ready_work(self) -> bool:
        """Tell whether `run_once` may have something to run."""

    @property
    @abc.abstractmethod
    def running(self) -> bool:
        """Whether `run` is under way."""

    def is_at_rest(self) -> bool:
        """Tell whether it is certain that running the loop would do nothing."""
        return False

    @abc.abstractmethod
    def run(self) -> None:
        """Run until `stop`. It may return sooner."""

    @abc.abstractmethod
    def run_once(self) -> None:
        """Run what is ready now, without waiting."""

    @abc.abstractmethod
    def stop(self) -> None:
        """Make `run` return after this round. Call it on the loop's thread."""

    @abc.abstractmethod
    def post(self, callback: Callable[[], object]) -> None:
        """Have the loop's thread call `callback` soon. Any thread may call it, at any time."""

    @abc.abstractmethod
    def call_soon(self, callback: Callable[[], object]) -> None:
        """Run a user's callback soon, from any thread, unless the loop has ended.

        What it raises is a lost error.
        """

    @abc.abstractmethod
    def call_at(self, when: float, callback: Callable[[], object]) -> Timer:
        """Run a user's callback at loop time `when`."""

    @abc.abstractmethod
    def time(self) -> float:
        """Return the loop's time."""

    @abc.abstractmethod
    def spawn(self, start: Start, name: str) -> BackgroundTask:
        """Start a background task, whether or not the loop is running."""

    @abc.abstractmethod
    def new_test_task(self, context: contextvars.Context) -> TestTask:
        """Start a task for jobs, which runs in `context` itself."""

    @abc.abstractmethod
    def tasks(self) -> list[Task]:
        """Return the live tasks, apart from the loop's own."""

    @abc.abstractmethod
    def cancel(self, task: Task) -> bool:
        """Cancel a leftover task. False means that only `begin_closing` can end it."""

    @abc.abstractmethod
    def begin_closing(self) -> Callable[[], bool]:
        """Start closing async generators, and return a function that tells when that is done."""

    @abc.abstractmethod
    def close(self) -> None:
        """Release the loop, whatever is still on it."""

    def release(self) -> None:  # noqa: B027
        """Leave a loop that someone else owns as it was found."""

    @abc.abstractmethod
    def observe_steps(self, observer: StepObserver) -> Callable[[], None]:
        """Report steps to `observer` until the returned function is called."""


class Backend(abc.ABC):
    """A loop library. Most methods act on its running loop, which the kit may not have made."""

    name: str
    #: Whether code that is written for asyncio, such as a Tornado app, runs on it.
    runs_asyncio_code: bool
    #: The server that can serve an ASGI app on it.
    asgi_server: str

    @abc.abstractmethod
    def new_loop(self, virtual_time: bool) -> Loop:
        """Return a new loop."""

    @abc.abstractmethod
    def new_loop_with(self, virtual_time: bool, options: Mapping[str, Any]) -> Loop:
        """Return a new loop with these `options`, which are anyio's `backend_options`."""

    #: Why the race finder can't run on it, or "" if it can.
    cannot_explore = ""

    @abc.abstractmethod
    def new_scheduled_loop(self, schedule: "Schedule") -> Loop:
        """Return a new loop on virtual time that follows `schedule`."""

    @abc.abstractmethod
    async def run_cancellable(self, work: "Cancelling", default: object) -> Any:
        """Run `work` in a task of its own. Return `default` if its schedule cancels it."""

    @abc.abstractmethod
    def is_running(self) -> bool:
        """Tell whether one of its loops is running the caller."""

    @abc.abstractmethod
    def current_task(self) -> Task:
        """Return the caller's task."""

    @abc.abstractmethod
    def tasks(self) -> list[Task]:
        """Return the live tasks."""

    @abc.abstractmethod
    def spawn(self, start: Start, name: str) -> BackgroundTask:
        """Start a background task."""

    @abc.abstractmethod
    def new_event(self) -> Event:
        """Return a new event."""

    @abc.abstractmethod
    def checkpoint(self) -> Awaitable[None]:
        """Let the other tasks take a turn."""

    @abc.abstractmethod
    def scheduler(self) -> Callable[[Callable[[], object]], object]:
        """Return a function with which any thread can have the loop call something soon.

        It raises RuntimeError once the loop has closed.
        """

    @abc.abstractmethod
    async def wait_for_future(self, future: "concurrent.futures.Future[Any]") -> Any:
        """Return the result of a future that another thread completes."""

    @abc.abstractmethod
    def task_group_types(self) -> list[type]:
        """Return the classes of its task groups."""

    @abc.abstractmethod
    def errors_held_by(self, group: Any) -> list[BaseException]:
        """Return the errors that a task group will raise when it is left, if it is still open."""

    def pass_on_ctrl_c(self) -> None:
        """Take a KeyboardInterrupt that a task has caught, and can't let out, to the test."""
        raise KeyboardInterrupt
