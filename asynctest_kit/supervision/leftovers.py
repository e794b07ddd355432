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
from typing import TYPE_CHECKING, Any

from asynctest_kit.core.interfaces import Loop
from asynctest_kit.core.running_test import Owner, owner
from asynctest_kit.introspection.tasks import Task, task_context

if TYPE_CHECKING:
    from asynctest_kit.checks.leaks import Leak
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


def started_under(mark: Owner, loop: Loop) -> list[Task]:
    """Return the live tasks that the code with this mark has started."""
    return [task for task in loop.tasks() if _owner_of(task) is mark]


def is_guest(task: Task, loop: Loop) -> bool:
    """Tell whether `task` is in a task group of another owner, whom cancelling it could harm."""
    parent = loop.parent_of(task)
    if parent is None or getattr(parent, "done", bool)():
        return False
    return _owner_of(parent) is not _owner_of(task) or is_guest(parent, loop)


def _owner_of(task: Task) -> Owner | None:
    context = task_context(task)
    return None if context is None else context.get(owner)
