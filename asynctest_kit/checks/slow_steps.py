"""`max_block`: name the call that held the loop for too long."""

import _thread
import sys
from collections.abc import Callable
from types import FrameType

from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import LoopBlocked
from asynctest_kit.introspection.code_origin import Origin, origin
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.stacks import Stack, format_stack, thread_stack
from asynctest_kit.introspection.tasks import describe, is_task

_MAX_REPORTS = 5
# The kit's frames that merely run someone else's step.
_STEP_RUNNERS = ("TestTask._serve", "AsyncioBackgroundTask._run", "TrioBackgroundTask._run")


class SlowStepCheck:
    """A `StepObserver` that passes each step that is longer than `limit` to `report`."""

    def __init__(self, limit: float, report: Callable[[LoopBlocked], None]) -> None:
        self._limit = limit
        self._report = report
        self._thread_id = _thread.get_ident()
        self._alarm: Alarm | None = None
        self._base: FrameType | None = None
        self._began = 0.0
        self._stack: Stack = ()
        self._reported: set[str] = set()

    def step_began(self, subject: object) -> None:
        self._stack, self._base, self._began = (), sys._getframe(2), now()
        self._alarm = Alarm(self._limit, self._sample)

    def _sample(self) -> None:
        if (base := self._base) is not None:
            self._stack = thread_stack(self._thread_id, base)

    def step_ended(self, subject: object) -> None:
        alarm, self._alarm, self._base = self._alarm, None, None
        if alarm is None:
            return
        alarm.cancel()
        # A debugger pushes the alarm back.
        if now() < alarm.due or _is_the_kits_own(self._stack):
            return
        where = format_stack(self._stack) or _after_the_fact(subject)
        if where not in self._reported and len(self._reported) < _MAX_REPORTS:
            self._reported.add(where)
            held = f"One step held the loop for {now() - self._began:.3g} s"
            self._report(LoopBlocked(f"{held} (max_block={self._limit:g}):\n{where}"))


def _is_the_kits_own(stack: Stack) -> bool:
    """Tell whether the kit was importing a server, say, which a test can do nothing about."""
    for place in reversed(stack[1:]):
        kind = origin(place.filename)
        if kind in (Origin.USER, Origin.KIT):
            return kind is Origin.KIT and not place.function.endswith((*_STEP_RUNNERS, ".step"))
    return False


def _after_the_fact(subject: object) -> str:
    # C code that holds the GIL keeps the watchdog from looking until the step is over.
    task = getattr(subject, "__self__", subject)
    if is_task(task):
        name, stack = describe(task)
        chain = format_stack(stack)
        return f"  in the task {name!r}" + (f", on its way to:\n{chain}" if chain else "")
    return f"  in {subject!r}"
