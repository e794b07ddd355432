"""What the kit needs from an event loop. A new backend implements these two classes."""

import abc
import contextvars
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Protocol

from asynctest_kit.loop.spawning import Spawned, Start
from asynctest_kit.loop.tasks import Task

if TYPE_CHECKING:
    from asynctest_kit.loop.clock import VirtualClock

TEST_TASK_NAME = "the test"


class Timer(Protocol):
    """A call that is scheduled for later."""

    def cancel(self) -> None:
        """Drop the call, if it has not run."""


class StepObserver(Protocol):
    """Is told about each task step and callback."""

    def step_began(self) -> None:
        """A step begins."""

    def step_ended(self, subject: object) -> None:
        """The step of `subject`, a task or a callback, has ended."""


class Job:
    """One piece of async work for a `Carrier`, and its outcome."""

    done = False
    cancelled = False
    result: Any = None
    #: Asked as the job ends. If true, the task ends too, which saves a run of the loop later.
    is_last: Callable[[], bool] | None = None
    error: BaseException | None = None

    def __init__(self, start: Callable[[], Awaitable[Any]]) -> None:
        self.start = start


class Carrier(abc.ABC):
    """The one task that runs a test's jobs, one after another.

    It holds no scope of its own around a job, so a task group may open in one job and close in
    another. A cancellation that comes between jobs is kept for the next one.
    """

    task: Task
    #: Something cancelled the task while it had no job.
    cancelled_idle = False

    def __init__(self, loop: "Loop") -> None:
        self._loop = loop
        self._job: Job | None = None
        self.closing = False

    @property
    def busy(self) -> bool:
        """Whether a job has been submitted and has not ended."""
        return self._job is not None

    def submit(self, job: Job) -> None:
        """Start `job` when the loop next runs."""
        self._job = job
        self._wake()

    def close(self) -> None:
        """End the task when the loop next runs."""
        self.closing = True
        self._wake()

    async def _serve(self) -> None:
        while True:
            while self._job is None and not self.closing:
                await self._sleep()
            if (job := self._job) is None:
                return
            try:
                self._before_job()
                job.result = await job.start()
            except BaseException as error:
                # assertRaises clears the frames of a traceback, which would close this coroutine.
                below = error.__traceback__ and error.__traceback__.tb_next
                job.error = BaseException.with_traceback(error, below)
                del below
            job.done, self._job = True, None
            self._after_job()
            if job.is_last is not None and job.is_last():
                self.closing = True
            self._loop.stop()
            del job

    def cancel_job(self) -> None:
        """Cancel the job that is running, and no later one."""
        if self._job is not None:
            self._job.cancelled = True
            self._cancel()

    @abc.abstractmethod
    def _cancel(self) -> None: ...

    @abc.abstractmethod
    async def _sleep(self) -> None: ...

    @abc.abstractmethod
    def _wake(self) -> None: ...

    @abc.abstractmethod
    def _before_job(self) -> None: ...

    @abc.abstractmethod
    def _after_job(self) -> None: ...


class Loop(abc.ABC):
    """An event loop that runs on the calling thread, and only inside `run`."""

    name: str
    clock: "VirtualClock | None" = None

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
    def spawn(self, start: Start, name: str) -> Spawned:
        """Start a background task, whether or not the loop is running."""

    @abc.abstractmethod
    def new_carrier(self, context: contextvars.Context) -> Carrier:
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
