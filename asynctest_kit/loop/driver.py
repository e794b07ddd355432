"""Run a loop in pieces from synchronous code.

Invariants:
- The loop runs on the calling thread, and only inside a method of the driver.
- All jobs share one task, and that task shares one context with the code passed to `call`.
  Only the compat layers turn that off, with `one_task`.
- Every run of the loop is under an `Overrun`, so none can hang past its deadline.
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

from asynctest_kit.loop import interrupt, private, winding_down
from asynctest_kit.loop.backend import Carrier, Job, Loop
from asynctest_kit.loop.current import running_library
from asynctest_kit.loop.errors import Interrupted, is_cancellation
from asynctest_kit.loop.factory import new_loop
from asynctest_kit.loop.overrun import GRACE, Overrun
from asynctest_kit.loop.tasks import Task

T = TypeVar("T")


class Driver:
    """Drives `loop`, or a new loop on the backend of that name."""

    #: If False, as in asyncio's run_until_complete, each job gets a new task and a copy of the
    #: caller's context, and `call` stays in the caller's own.
    one_task = True
    #: Its test is over. On a loop that is shared, the callbacks that the test left must not run.
    retired = False

    def __init__(self, loop: Loop | str = "asyncio", context: contextvars.Context | None = None):
        self.loop = new_loop(loop) if isinstance(loop, str) else loop
        self.backend = self.loop.name
        self.context = contextvars.copy_context() if context is None else context
        #: What `current.owner` holds in that context, where ownership matters.
        self.mark = object()
        #: Tasks that would not end, and that nothing waits for any more.
        self.abandoned: list[Task] = []
        self._carrier: Carrier | None = None
        self._in_context = self._driving = False
        self._thread_id = _thread.get_ident()
        interrupt.install()

    @property
    def running(self) -> bool:
        """Whether the loop is running."""
        return self.loop.running

    @property
    def carrier(self) -> Carrier:
        """The task that runs the jobs, started on first use."""
        if self._carrier is None or self._carrier.closing:
            self._carrier = self.loop.new_carrier(self.context)
        return self._carrier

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
        is_last: Callable[[], bool] | None = None,
    ) -> T:
        """Run the loop until `function(*args)` ends, and return its result."""
        self.check_idle(what)
        job = Job(functools.partial(function, *args) if args else function)
        job.is_last = is_last if self._carrier is None else None  # earlier jobs may hold scopes
        left = self._leave_context()
        # Inside a context of the user's own, the shared one can't be entered again.
        spare = (self._in_context and not left) or not self.one_task
        carrier = self.loop.new_carrier(contextvars.copy_context()) if spare else self.carrier
        try:
            carrier.submit(job)
            if spare:
                carrier.close()  # it ends with the job, and leaves nothing on the loop
            overrun = self._drive(lambda: job.done, timeout, what, carrier)
        except BaseException:
            carrier.cancel_job()
            self._drive(lambda: job.done, GRACE, what, carrier)
            raise
        finally:
            if left:
                private.reenter_context(self.context)
            if not job.done:
                self.abandon(carrier.task)
                self._carrier = self._carrier if spare else None
        error, job.error = job.error, None
        try:
            if overrun.expired and not isinstance(error, KeyboardInterrupt):
                cause = None if error is None or is_cancellation(error) else error
                raise overrun.failure(_ending(job, error)) from cause
            if error is not None:
                raise error
        finally:
            error = None  # its traceback holds this frame
        result: T = job.result
        return result

    def run_until(self, done: Callable[[], bool], timeout: float, what: str) -> None:
        """Run the loop until `done()`, which is asked again after each `nudge`."""
        self.check_idle(what)
        carrier = self._carrier
        satisfied = False

        def over() -> bool:
            nonlocal satisfied
            satisfied = done()
            return satisfied or (carrier is not None and carrier.cancelled_idle)

        overrun = self.drive(over, timeout, what)
        if overrun.expired:
            raise overrun.failure()
        if not satisfied:
            raise asyncio.CancelledError  # a task group that set-up opened has crashed

    def run_for_user(self, run: Callable[[], None], timeout: float) -> None:
        """Put a deadline on `run`, a run of the loop that the test has started by itself."""
        if self._driving or self.running or _thread.get_ident() != self._thread_id:
            return run()
        left = self._leave_context()
        overrun = Overrun(self.loop, None, timeout, "The run of the loop", sys._getframe())
        try:
            run()
        except Interrupted:
            if not overrun.expired:
                raise
        finally:
            overrun.end()
            if left:
                private.reenter_context(self.context)
        if overrun.expired:
            raise overrun.failure()

    def nudge(self) -> None:
        """Have `run_until` look at its condition. Any thread may call it."""
        self.loop.post(self._stop_if_driving)

    def check_idle(self, what: str) -> None:
        """Refuse to block where that would stop a loop that is running."""
        if self._driving or running_library() is not None:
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
        """Stop waiting for `task`, and keep it from troubling a later test."""
        self.abandoned.append(task)
        private.keep_for_ever(task)
        if self.backend != "trio":
            private.silence_pending_warning(task)

    def retire_carrier(self) -> None:
        """End the jobs' task when the loop next runs."""
        if self._carrier is not None:
            self._carrier.close()
            self._carrier = None

    def close(self) -> None:
        """Cancel what is left on the loop, and close it."""
        try:
            if not self.loop.closed:
                self.retire_carrier()
                winding_down.settle(self)
                winding_down.cancel_tasks(self, self.loop.tasks)
        finally:
            winding_down.close_loop(self)

    def _stop_if_driving(self) -> None:
        if self._driving:
            self.loop.stop()

    def _leave_context(self) -> bool:
        return self._in_context and private.leave_context(self.context)

    def drive(
        self,
        done: Callable[[], bool],
        seconds: float,
        what: str,
        step: Callable[[], None] | None = None,
    ) -> Overrun:
        """Repeat `step`, by default a run of the loop, until `done()` or the deadline."""
        left = self._leave_context()
        try:
            return self._drive(done, seconds, what, None, step)
        finally:
            if left:
                private.reenter_context(self.context)

    def _drive(
        self,
        done: Callable[[], bool],
        seconds: float,
        what: str,
        carrier: Carrier | None,
        step: Callable[[], None] | None = None,
    ) -> Overrun:
        step = step or self.loop.run
        overrun = Overrun(self.loop, carrier, seconds, what, sys._getframe())
        self._driving = True
        try:
            while not overrun.given_up:
                try:
                    if done():
                        break
                    step()
                except Interrupted:
                    pass  # the overrun has recorded where
        finally:
            overrun.end()
            self._driving = False
        return overrun


def _ending(job: Job, error: BaseException | None) -> str:
    if not job.done:
        return f"It ignored its cancellation for {GRACE:g} s, and was abandoned."
    if error is None:
        return "It caught its cancellation and returned." if job.cancelled else "It finished late."
    return ""
