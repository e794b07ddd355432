"""What a test leaves on its loop: which of it is the test's own, and what becomes of the rest.

| the loop | a task that the test left |
|---|---|
| the test's own | is cancelled |
| a class's | is cancelled, unless it is in a task group that the class holds open |
| a module's or a session's | lives on |

On a shared loop, a wider scope may still end or close what is left. So under `check_leaks` that
is only a suspect until the loop closes.
"""

import weakref
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from asynctest_kit.core.interfaces import Loop, Timer, Undo
from asynctest_kit.core.running_test import Owner, owner
from asynctest_kit.introspection.tasks import Task, task_context
from asynctest_kit.introspection.thread_states import NewThreads
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.driver import Driver

if TYPE_CHECKING:
    from asynctest_kit.checks.leaks import Leak, LeakCheck
    from asynctest_kit.supervision.resources import Resources


class Sharing:
    """What the tests on one shared loop hand on to each other."""

    def __init__(self, resources: "Resources", keeps_tasks: bool) -> None:
        self.resources = resources
        #: Whether the tasks and timers that a test starts live on after it.
        self.keeps_tasks = keeps_tasks
        #: The futures and task groups that may yet fail.
        self.watched: list[weakref.ref[Any]] = []
        #: The tasks that tests have added to the task groups of a wider scope.
        self.guests: weakref.WeakSet[Task] = weakref.WeakSet()
        #: The tasks that the kit had to cancel as the loop closed, since no cleanup ended them.
        self.outlived_cleanups: list[Task] = []
        #: What is a leak if it is still there when the loop closes.
        self.suspects: list[Leak] = []


class Leftovers:
    """The tasks, timers, threads and sockets that the test which `driver` runs has left."""

    _leak_check: "LeakCheck | None" = None

    def __init__(self, driver: Driver, owns_loop: bool, sharing: Sharing | None) -> None:
        self._driver = driver
        self._owns_loop = owns_loop
        self._sharing = sharing
        #: Whether the tasks and timers are left to run after the test.
        self.live_on = sharing is not None and sharing.keeps_tasks and not owns_loop
        self._timers: list[Timer] = []
        self._cancelled: list[Leak] = []
        self._living: list[Leak] = []

    def watch_for_leaks(self) -> Undo:
        """Note where each thing is made, until undone."""
        from asynctest_kit.checks.leaks import LeakCheck

        self._leak_check = LeakCheck(self._driver.mark)
        return self._leak_check.close

    def note_timer(self, timer: Timer) -> None:
        """Remember a timer for `drop_timers`, if it is this test's."""
        if owner.get(None) is self._driver.mark:
            self._timers.append(timer)

    def drop_timers(self) -> None:
        """Keep the test's callbacks from running during a later test."""
        self._driver.retired = True
        while self._timers:
            self._timers.pop().cancel()

    def end_tasks(self, threads: NewThreads | None) -> None:
        """Cancel the tasks that must not live on, and give `threads` a moment to finish."""
        driver = self._driver
        driver.end_test_task()
        shutdown.settle(driver)
        if self._leak_check is not None:
            self._describe_tasks()
        shutdown.cancel_tasks(driver, self._to_cancel)
        if threads is not None and shutdown.wait_for_threads(driver, threads):
            shutdown.settle(driver)
            shutdown.cancel_tasks(driver, self._to_cancel)

    def end_tasks_early(self, is_chosen: Callable[[Task], bool]) -> None:
        """Cancel some of those tasks now, while what they depend on is still there."""

        def chosen() -> list[Task]:
            return list(filter(is_chosen, self._to_cancel()))

        if chosen():
            shutdown.settle(self._driver)
            if self._leak_check is not None:
                from asynctest_kit.checks.leaks import leaked_task

                self._cancelled += map(leaked_task, chosen())
            shutdown.cancel_tasks(self._driver, chosen)

    def _started_by_test(self) -> list[Task]:
        return [task for task in self._driver.loop.tasks() if _owner_of(task) is self._driver.mark]

    def _to_cancel(self) -> list[Task]:
        if self._owns_loop:
            return self._driver.loop.tasks()
        own = []
        for task in () if self.live_on else self._started_by_test():
            if self._sharing is not None and _is_guest(task, self._driver.loop):
                self._sharing.guests.add(task)
            else:
                own.append(task)
        return own

    def _describe_tasks(self) -> None:
        from asynctest_kit.checks.leaks import leaked_task

        doomed, known = self._to_cancel(), set(self._driver.abandoned)
        if self._sharing is not None:
            known.update(each.thing for each in self._sharing.suspects)
            living = [] if self._owns_loop else set(self._started_by_test()) - known - set(doomed)
            self._living = list(map(leaked_task, living))
        self._cancelled += [leaked_task(task) for task in doomed if task not in known]

    def judge(self, hand_over: "Callable[[list[Leak]], list[Leak]] | None") -> Exception | None:
        """Return the failure for what has leaked for certain. The rest goes to its wider owner."""
        from asynctest_kit.checks.leaks import leak_report

        others = [] if self._leak_check is None else self._leak_check.leaks()
        if self._sharing is not None and not self._owns_loop:
            name = self._driver.mark.name
            self._sharing.suspects += (each.of_test(name) for each in self._living + others)
            others = []
        elif others and hand_over is not None:
            others = hand_over(others)
        leaks = self._cancelled + others
        return leak_report(leaks) if leaks else None


def _is_guest(task: Task, loop: Loop) -> bool:
    """Tell whether `task` is in another owner's task group, or works for a task that is."""
    parent = loop.parent_of(task)
    if parent is None:  # gather() and wait_for() start tasks outside any group
        starter = loop.starter_of(task)
        return starter is not None and not starter.done() and _is_guest(starter, loop)
    if getattr(parent, "done", bool)():
        return False
    return _owner_of(parent) is not _owner_of(task) or _is_guest(parent, loop)


def _owner_of(task: Task) -> Owner | None:
    context = task_context(task)
    return None if context is None else context.get(owner)
