"""The deadline of one run of a loop, and how the run is ended when it has passed.

The watchdog posts a tick to the loop every `interrupt.RETRY` seconds from the deadline on.
- The first tick writes the report, before cancelling unwinds the stacks, and cancels the job.
- A job that is still there is cancelled again, and after `GRACE` seconds is given up.
- A tick that goes unanswered means that the loop is blocked, so its thread is interrupted.
"""

import _thread
from types import FrameType

from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import DeadlineExceeded, timed_out
from asynctest_kit.core.interfaces import Loop
from asynctest_kit.core.test_task import TestTask
from asynctest_kit.deadlines import hang_report, interrupt
from asynctest_kit.introspection.code_origin import is_machinery
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.stacks import Stack, frame_stack
from asynctest_kit.introspection.thread_frames import current_frames

#: Real seconds that a cancelled task gets to end.
GRACE = 1.0


class LoopDeadline:
    """The deadline of one run of `loop`, which the frame `base` makes, perhaps for a job."""

    expired = False
    #: The wait must end now, done or not.
    given_up = False
    _tick_pending = _ticking = False
    _first_tick: float | None = None
    _cancelled_twice = False
    _interrupter: interrupt.Interrupter | None = None
    _running_at_expiry: Stack = ()
    _report = ""

    def __init__(
        self, loop: Loop, test_task: TestTask | None, seconds: float, what: str, base: FrameType
    ) -> None:
        self._loop = loop
        self._test_task = test_task
        self._seconds = seconds
        self._what = what
        self._base: FrameType | None = base
        self._thread_id = _thread.get_ident()
        self._alarm = Alarm(seconds, self._ring)

    def _ring(self) -> float | None:
        if (base := self._base) is None:
            return None
        if not self.expired:
            frame = current_frames().get(self._thread_id)
            self._running_at_expiry = () if is_machinery(frame) else frame_stack(frame, base)
            self.expired = True
        if self._ticking:
            return interrupt.RETRY  # a report on many thousands of tasks takes a while
        blocked, self._tick_pending = self._tick_pending, True
        self._loop.post(self._tick)  # each time, as an interrupt may have destroyed the last
        if not blocked:
            return interrupt.RETRY
        if self._interrupter is None:
            self._interrupter = interrupt.Interrupter(self._thread_id, base, self._what)
        return None if self._base is None else self._interrupter.fire()

    def _tick(self) -> None:
        if self._base is None:
            return
        self._ticking = True
        try:
            self._press()
        finally:
            if self._interrupter is not None:
                self._interrupter.tries_in_machinery = 0
            self._tick_pending = self._ticking = False

    def _press(self) -> None:
        test_task = self._test_task
        if self._first_tick is None:
            try:
                if test_task is None or test_task.busy:
                    tasks = self._loop.tasks()
                    self._report = hang_report.waiting(tasks, test_task and test_task.task)
            finally:
                self._first_tick = now()
                if test_task is not None:
                    test_task.cancel_job()
        waited = now() - self._first_tick
        if test_task is None or waited >= GRACE:
            self.given_up = True
            self._loop.stop()
        elif waited >= GRACE / 2 and not self._cancelled_twice:
            self._cancelled_twice = True
            test_task.cancel_job()

    def postpone(self, seconds: float) -> None:
        """Move the deadline, for a wait that has a limit of its own. `seconds` may be negative."""
        if self._base is not None and not self.expired:
            self._alarm.due += seconds

    def end(self) -> None:
        """Stop watching."""
        self._base = None
        self._alarm.cancel()
        del self._alarm  # it refers back to this object
        if self._interrupter is not None:
            self._interrupter.withdraw()

    def blocked_at(self) -> Stack:
        """Return the call that had to be interrupted, if one had."""
        return () if self._interrupter is None else self._interrupter.stack

    def failure(self, ending: str = "") -> DeadlineExceeded:
        """Return the report. `ending` says how the job took its cancellation."""
        stack = self.blocked_at() or (() if self._report else self._running_at_expiry)
        return timed_out(
            self._what, self._seconds, hang_report.blocked(stack), self._report, ending
        )
