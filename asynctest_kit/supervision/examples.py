"""Run each example of a Hypothesis test on the test's loop, and check it by itself.

Hypothesis can shrink only what an example raises. So the lost errors and the leftover tasks of
one example must not wait for the end of the test, or spill into the next example.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from itertools import filterfalse
from typing import Any

from asynctest_kit.core.errors import failure_types
from asynctest_kit.core.interfaces import Timer
from asynctest_kit.core.running_test import example_timers
from asynctest_kit.core.test_task import TEST_TASK_NAME
from asynctest_kit.introspection.code_origin import Origin, origin
from asynctest_kit.introspection.tasks import Task, describe
from asynctest_kit.patches.replacing import undo_all
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.supervisor import Supervisor

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

#: For a test, what to call as each example begins. What that returns is called as it ends.
example_watches: dict[Supervisor, Callable[[], Callable[[], object]]] = {}


@contextlib.contextmanager
def checking_each_example(
    test: Any,
    supervisor: Supervisor,
    around: Callable[[], AbstractContextManager[object]] = contextlib.nullcontext,
) -> Iterator[None]:
    """In this block, the `@given` function `test` runs its examples under `supervisor`.

    Each example runs inside `around()`, with which a front end can run the cleanups that it adds.
    """
    handle = test.hypothesis
    inner = handle.inner_test

    def run(*args: Any, **kwargs: Any) -> None:
        with around():
            supervisor.call(inner.__name__, functools.partial(inner, *args, **kwargs))

    @functools.wraps(inner)
    def example(*args: Any, **kwargs: Any) -> None:
        _run_alone(supervisor, functools.partial(run, *args, **kwargs))

    # Hypothesis would take the wrapper for async code itself.
    vars(example).pop("_is_coroutine_marker", None)
    handle.inner_test = example
    try:
        yield
    finally:
        handle.inner_test = inner


def _run_alone(supervisor: Supervisor, run: Callable[[], None]) -> None:
    driver, loop = supervisor.driver, supervisor.driver.loop
    older = set(loop.tasks())
    timers: list[Timer] = []
    checks: list[Callable[[], object]] = []

    def own_tasks() -> list[Task]:
        new = [] if supervisor.leftovers.live_on else filterfalse(is_older, loop.tasks())
        return list(filterfalse(lives_on, new))

    def lives_on(task: Task) -> bool:
        if not _is_users(task) or is_in_an_older_group(task):
            return True
        starter = loop.starter_of(task)  # gather() and wait_for() start tasks outside any group
        if starter is None or starter.done() or describe(starter)[0] == TEST_TASK_NAME:
            return False
        return starter in older or lives_on(starter)

    def is_in_an_older_group(task: Task) -> bool:
        parent = loop.parent_of(task)
        return parent is not None and (is_older(parent) or is_in_an_older_group(parent))

    def is_older(task: Task) -> bool:
        return task in older or describe(task)[0] == TEST_TASK_NAME

    def tidy_up() -> None:
        shutdown.settle(driver)
        if supervisor.options.check_leaks and (left := own_tasks()):
            from asynctest_kit.checks.leaks import leak_report, leaked_task

            supervisor.lost.add(leak_report(list(map(leaked_task, left))))
        shutdown.cancel_tasks(driver, own_tasks)
        for each in *(timer.cancel for timer in timers), *checks:
            each()
        supervisor.sweep()
        supervisor.raise_unreported()

    def note_timer(timer: Timer) -> None:
        if example_timers.get(None) is timers:  # a task of the set-up's keeps its own
            timers.append(timer)

    supervisor.forget_failures()
    with contextlib.ExitStack() as stack:
        if not supervisor.leftovers.live_on:
            driver.call(example_timers.set, timers)
            stack.callback(undo_all, loop.begin_test(False, None, note_timer))
        if (watch := example_watches.get(supervisor)) is not None:
            checks.append(watch())
        try:
            supervisor.phase(run)
        except tuple(failure_types):
            with contextlib.suppress(Exception):  # it has failed, or been rejected, already
                tidy_up()
            raise
        supervisor.phase(tidy_up)


def _is_users(task: Task) -> bool:
    """A library's own task, such as one that a pool starts on first use, serves later examples."""
    origins = (origin(place.filename) for place in describe(task)[1])
    return (
        next((each for each in origins if each not in (Origin.KIT, Origin.LOOP)), None)
        is not Origin.LIBRARY
    )
