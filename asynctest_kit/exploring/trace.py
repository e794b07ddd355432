"""The last steps of the tasks in a run that failed, for its report."""

import linecache
import re
from collections import deque
from typing import NamedTuple

from asynctest_kit.core.running_test import RunningTest
from asynctest_kit.core.test_task import TEST_TASK_NAME
from asynctest_kit.introspection.code_origin import Origin, origin
from asynctest_kit.introspection.stacks import Stack, has_user_frame
from asynctest_kit.introspection.tasks import Task, describe, is_task
from asynctest_kit.schedules.variations import at, in_ms, shown_places

_BEFORE_A_CHOICE, _AFTER_A_CHOICE, _AT_THE_END = 3, 6, 8
_MAX_LINES = 60


class _Line(NamedTuple):
    """One step of a task, or one choice."""

    number: int
    time: float
    who: str
    what: str


class Trace:
    """A `StepObserver` that keeps the steps around each choice, and the last ones."""

    #: The line at which the test's own task last waited; and the same, but for leaving blocks.
    last_wait: Stack = ()
    last_wait_in_a_block: Stack = ()

    def __init__(self, test: RunningTest) -> None:
        self._test = test
        self._kept: list[_Line] = []
        self._recent: deque[_Line] = deque(maxlen=_AT_THE_END)
        self._keep_next = 0
        self._count = 0
        self._names: dict[Task, str] = {}
        self._uses: dict[str, int] = {}
        self._waits_at: dict[Task, Stack] = {}
        self._is_stopped = False
        assert test.schedule is not None
        self._schedule = test.schedule
        self._schedule.on_choice = self._note_choice

    def stop(self) -> None:
        """Keep nothing more: what follows a failure is only tidying up."""
        self._is_stopped = True

    def step_began(self, subject: object) -> None:
        if self._test.lost.pending or self._schedule.deadlocked:
            self.stop()
        task = getattr(subject, "__self__", subject)
        if is_task(task) and task not in self._names:
            self._name(task)

    def _name(self, task: Task) -> None:
        name, stack = describe(task)
        own = [place for place in stack if origin(place.filename) is Origin.USER]
        if re.fullmatch(r"Task-\d+|[\w.<>]+\.\w+", name):  # a number differs from run to run
            if not own:
                return
            name = own[0].function.rpartition(".")[2]
        self._uses[name] = count = self._uses.get(name, 0) + 1
        self._names[task] = name if count == 1 else f"{name} #{count}"

    def step_ended(self, subject: object) -> None:
        task = getattr(subject, "__self__", subject)
        if self._is_stopped or not is_task(task):
            return
        stack, before = describe(task)[1], self._waits_at.pop(task, None)
        if has_user_frame(stack):
            if task not in self._names:
                self._name(task)
            place = self._waits_at[task] = shown_places(stack)[:1]
            if self._names.get(task) == TEST_TASK_NAME:
                self.last_wait = place
                if not any(each.function.endswith("__aexit__") for each in stack):
                    self.last_wait_in_a_block = place
            source = linecache.getline(place[0].filename, place[0].line).strip()
            self._add(self._names.get(task, "a task"), f"waits{at(place)}: {source}")
        elif before is not None:
            # A trio task has no such method: it is cancelled by a scope, and ends as usual.
            how = "is cancelled in" if getattr(task, "cancelled", bool)() else "goes on from"
            self._add(self._names.get(task, "a task"), f"{how} its wait{at(before)}, and ends")

    def _note_choice(self, words: str) -> None:
        if not self._is_stopped:
            self._kept += list(self._recent)[-_BEFORE_A_CHOICE:]
            self._keep_next = _AFTER_A_CHOICE + 1
            self._add("", f"* {words}")

    def _add(self, who: str, what: str) -> None:
        line = _Line(self._count + 1, self._test.loop.time(), who, what)
        if who and self._recent and self._recent[-1][1:] == line[1:]:
            return  # the steps of a library, inside one wait of the user's
        self._count += 1
        self._recent.append(line)
        if self._keep_next:
            self._keep_next -= 1
            self._kept.append(line)

    def text(self) -> str:
        """Return the steps as a table."""
        lines = sorted({*self._kept, *self._recent})[-_MAX_LINES:]
        width = max((len(line.who) for line in lines), default=0)
        rows, last = [], 0
        for line in lines:
            if line.number != last + 1:
                rows.append("  ...")
            who = f"{line.who:<{width}}  " if line.who else ""
            rows.append(f"  {in_ms(line.time):>9}  {who}{line.what}")
            last = line.number
        return "\n".join(rows)
