"""One run of a test under one schedule."""

import contextlib
import random
import re

from asynctest_kit.backends.portable import backend_named
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.core.interfaces import Loop
from asynctest_kit.exploring.trace import Trace
from asynctest_kit.schedules.schedule import Schedule
from asynctest_kit.supervision.explaining import Advice
from asynctest_kit.supervision.supervisor import Supervisor

_DEADLOCK = (
    " is deadlocked: every task is waiting, and no timer, thread or connection could wake one. "
    "It would have timed out, so the kit did not wait."
)


class Attempt:
    """What a front end needs to run a test under `schedule`.

    It runs the test with `virtual_time="all"` on `new_loop()`, and calls `watch` as soon as it
    has the supervisor.
    """

    trace: Trace | None = None

    def __init__(self, backend: str, schedule: Schedule, max_timeout: float, traced: bool) -> None:
        self.schedule = schedule
        #: The errors that failed the run, in order.
        self.errors: list[BaseException] = []
        self._backend = backend
        self._max_timeout = max_timeout
        self._traced = traced
        #: The lost errors that earlier runs have shown, under strict="warn".
        self.seen_warnings: set[object] = set()

    def new_loop(self) -> Loop:
        """Return the loop for this run."""
        return backend_named(self._backend).new_scheduled_loop(self.schedule)

    def watch(self, supervisor: Supervisor) -> None:
        """Put the test that `supervisor` has just begun under the schedule."""
        test = supervisor.test
        test.schedule, test.max_timeout = self.schedule, self._max_timeout
        test.seen_warnings = self.seen_warnings
        supervisor.advice, supervisor.on_failure = Advice(), self._note_failure
        random.seed(self.schedule.seed)  # a back-off with jitter must repeat too
        if self._traced:
            self.trace = Trace(test)
            self.schedule.at_end.append(test.loop.observe_steps(self.trace))

    def _note_failure(self, error: BaseException) -> None:
        self.errors.append(error)
        if self.trace is not None:
            self.trace.stop()
        if self.schedule.deadlocked and isinstance(error, DeadlineExceeded):
            with contextlib.suppress(IndexError, TypeError):
                text = re.sub(r" timed out after \S+ seconds\.", _DEADLOCK, error.args[0], count=1)
                error.args = (text,)
