"""The driver, which runs a loop in pieces from synchronous code.

Invariants:
- The loop runs on the calling thread, and only inside a method of the driver.
- All jobs share one task, and that task shares one context with the code passed to `call`.
  Only the compat layers turn that off, with `one_task`.
- Every run of the loop is under a `LoopDeadline`, so none can hang past its deadline.
- A job that outlives its deadline fails, however it ends.
"""

import _thread
import asyncio
import contextvars
import functools
import math
import sys
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from asynctest_kit.backends.portable import backend_named, running_backend
from asynctest_kit.core.errors import Interrupted, is_cancellation
from asynctest_kit.core.interfaces import Loop
from asynctest_kit.core.running_test import Owner
from asynctest_kit.core.test_task import Job, TestTask
from asynctest_kit.deadlines import interrupt
from asynctest_kit.deadlines.loop_deadline import GRACE, LoopDeadline
from asynctest_kit.introspection import private_apis
from asynctest_kit.introspection.tasks import Task

T = TypeVar("T")


class Driver:
    """An object that runs `loop`, or a new loop on the backend of that name."""

    #: If False, as in asyncio's run_until_complete, each job gets a new task and a copy of the
    #: caller's context, and `call` stays in the caller's own.
    one_task = True
    #: Its test is over. On a loop that is shared, the callbacks that the test left must not run.
    retired = False
    #: The deadline of the run that is under way.
    deadline: LoopDeadline | None = None
    #: A job ignored its cancellation, and its task was abandoned.
    gave_up = False

    def __init__(self, loop: Loop | str = "asyncio", context: contextvars.Context | None = None):
        self.loop = backend_named(loop).new_loop(False) if isinstance(loop, str) else loop
        self.backend = self.loop.name
        self.context = contextvars.copy_context() if context is None else context
        #: What `running_test.owner` holds in that context, where ownership matters.
        self.mark = Owner()
        #: Tasks that would not end, and that nothing waits for any more.
        self.abandoned: list[Task] = []
        self._test_task: TestTask | None = None
        self._in_context = self._driving = False
        self._thread_id = _thread.get_ident()
        interrupt.install()

    @property
    def running(self) -> bool:
        """Whether the loop is running."""
        return self.loop.running

    @property
    def test_task(self) -> TestTask:
        """The task that runs the jobs, started on first use."""
        if self._test_task is None or self._test_task.closing:
            self._test_task = self.loop.new_test_task(self.context)
        return self._test_task

    def call(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
        """Call synchronous code in the context that the jobs have."""
        if self._in_context or self._driving or not self.one_task:
            return function(*args, **kwargs)
        self._in_context = True
        try:
            return self.context.run(function, *args, **kwargs)
        finally:
            self._in_context = False

    def run(
        self,
        function: Callable[..., Awaitable[T]],
        *args: Any,
        timeout: float = math.inf,
        what: str = "The call",
    ) -> T:
        """Run the loop until `function(*args)` ends, and return its result."""
        self.check_idle(what)
        job = Job(functools.partial(function, *args) if args else function)
        left = self._leave_context()
        # Inside a context of the user's own, the shared one can't be entered again.
        spare = (self._in_context and not left) or not self.one_task
        test_task = self.loop.new_test_task(contextvars.copy_context()) if spare else self.test_task
        try:
            test_task.submit(job)
            if spare:
                test_task.close()  # it ends with the job, and leaves nothing on the loop
            deadline = self._drive(lambda: job.done, timeout, what, test_task)
        except BaseException:
            test_task.cancel_job()
            self._drive(lambda: job.done, GRACE, what, test_task)
            raise
        finally:
            if left:
                private_apis.reenter_context(self.context)
            if not job.done:
                self.gave_up = True
                self.abandon(test_task.task)
                self._test_task = self._test_task if spare else None
        error, job.error = job.error, None
        try:
            if deadline.expired and not isinstance(error, KeyboardInterrupt):
                cause = None if error is None or is_cancellation(error) else error
                raise deadline.failure(_ending(job, error)) from cause
            if error is not None:
                raise error
        finally:
            error = None  # its traceback holds this frame
        result: T = job.result
        return result

    def run_until(self, done: Callable[[], bool], timeout: float, what: str) -> None:
        """Run the loop until `done()`, which is asked again after each `nudge`."""
        self.check_idle(what)
        test_task = self._test_task
        satisfied = False

        def over() -> bool:
            nonlocal satisfied
            satisfied = done()
            return satisfied or (test_task is not None and test_task.cancelled_idle)

        deadline = self.drive(over, timeout, what)
        if deadline.expired:
            raise deadline.failure()
        if not satisfied:
            raise asyncio.CancelledError  # a task group that set-up opened has crashed

    def run_for_user(self, run: Callable[[], None], timeout: float) -> None:
        """Put a deadline on `run`, a run of the loop that the test has started by itself."""
        if self._driving or self.running or _thread.get_ident() != self._thread_id:
            return run()
        left = self._leave_context()
        deadline = LoopDeadline(self.loop, None, timeout, "The run of the loop", sys._getframe())
        try:
            run()
        except Interrupted:
            if not deadline.expired:
                raise
        finally:
            deadline.end()
            if left:
                private_apis.reenter_context(self.context)
        if deadline.expired:
            raise deadline.failure()

    def nudge(self) -> None:
        """Have `run_until` look at its condition. Any thread may call it."""
        self.loop.post(self._stop_if_driving)

    def check_idle(self, what: str) -> None:
        """Refuse to block where that would stop a loop that is running."""
        if self._driving or running_backend() is not None:
            raise RuntimeError(
                f"{what} blocks until the loop has done some work, so it can't be used while a "
                "loop is running. In async code, await the result instead."
            )
        if self.loop.closed:
            raise RuntimeError(
                f"{what} needs the test's loop, which is closed. Leave closing it to the kit, "
                "and don't keep it for a later test."
            )

    def abandon(self, task: Task) -> None:
        """Stop waiting for `task`. It runs no further, so it can't trouble a later test."""
        self.abandoned.append(task)
        private_apis.keep_for_ever(task)
        self.loop.abandon(task)

    def end_test_task(self) -> None:
        """End the jobs' task when the loop next runs."""
        if self._test_task is not None:
            self._test_task.close()
            self._test_task = None

    def _stop_if_driving(self) -> None:
        if self._driving:
            self.loop.stop()

    def _leave_context(self) -> bool:
        return self._in_context and private_apis.leave_context(self.context)

    def drive(
        self,
        done: Callable[[], bool],
        seconds: float,
        what: str,
        step: Callable[[], None] | None = None,
    ) -> LoopDeadline:
        """Repeat `step`, by default a run of the loop, until `done()` or the deadline."""
        left = self._leave_context()
        try:
            return self._drive(done, seconds, what, None, step)
        finally:
            if left:
                private_apis.reenter_context(self.context)

    def _drive(
        self,
        done: Callable[[], bool],
        seconds: float,
        what: str,
        test_task: TestTask | None,
        step: Callable[[], None] | None = None,
    ) -> LoopDeadline:
        step = step or self.loop.run
        deadline = LoopDeadline(self.loop, test_task, seconds, what, sys._getframe())
        self._driving, self.deadline = True, deadline
        try:
            while not deadline.given_up:
                try:
                    if done():
                        break
                    step()
                except Interrupted:
                    pass  # the deadline has recorded where
        finally:
            deadline.end()
            self._driving, self.deadline = False, None
        return deadline


def _ending(job: Job, error: BaseException | None) -> str:
    if not job.done:
        return f"It ignored its cancellation for {GRACE:g} s, and was abandoned."
    if error is None:
        return "It caught its cancellation and returned." if job.cancelled else "It finished late."
    return ""
