"""The one task in which all of a test's async code runs, and the jobs that it is given."""

import abc
from collections.abc import Awaitable, Callable
from typing import Any

from asynctest_kit.introspection.tasks import Task

TEST_TASK_NAME = "the test"


class Job:
    """One piece of async work for a `TestTask`, and its outcome."""

    done = False
    cancelled = False
    result: Any = None
    error: BaseException | None = None

    def __init__(self, start: Callable[[], Awaitable[Any]]) -> None:
        self.start = start


class TestTask(abc.ABC):
    """The one task that runs a test's jobs, one after another.

    It holds no scope of its own around a job, so a task group may open in one job and close in
    another. A cancellation that comes between jobs is kept for the next one.
    """

    task: Task
    #: Something cancelled the task while it had no job.
    cancelled_idle = False

    def __init__(self, stop_loop: Callable[[], None]) -> None:
        self._stop_loop = stop_loop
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
            self._stop_loop()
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
