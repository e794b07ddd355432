"""Bring a loop to rest after its last job. Each step ends within a grace period."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import LeftBehind
from asynctest_kit.core.running_test import report_or_print
from asynctest_kit.deadlines import hang_report
from asynctest_kit.deadlines.loop_deadline import GRACE
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.stacks import format_folded
from asynctest_kit.introspection.tasks import Task, describe
from asynctest_kit.introspection.thread_states import THREAD_GRACE, NewThreads, ThreadState, states
from asynctest_kit.supervision.driver import Driver

_GRACE_PER_TASK = 0.001
_POLL = 0.002
_WAKE_UP = 0.01
# Enough for short chains of callbacks, and no trap for a task that is always ready.
_ROUNDS = 10
# A worker that is restarted whenever it ends would otherwise be cancelled for ever.
_GENERATIONS = 3


def close(driver: Driver) -> None:
    """Cancel what is left on the loop, and close it."""
    try:
        if not driver.loop.closed:
            driver.end_test_task()
            settle(driver)
            cancel_tasks(driver, driver.loop.tasks)
    finally:
        close_loop(driver)


@contextmanager
def own_driver(backend: str = "asyncio") -> Iterator[Driver]:
    """Give a `with` block a driver on a new loop, and close that after."""
    driver = Driver(backend)
    try:
        yield driver
    finally:
        close(driver)


def settle(driver: Driver) -> None:
    """Run the work that is ready now."""
    loop = driver.loop
    if loop.is_at_rest():
        return
    rounds, grace = iter(range(_ROUNDS)), _grace(loop.tasks())

    def settled() -> bool:
        count = next(rounds, None)
        return count is None or (count > 0 and not loop.has_ready_work())

    with _no_jumps(driver):
        _drive(driver, settled, grace, loop.run_once)


@contextmanager
def _no_jumps(driver: Driver) -> Iterator[None]:
    """A leftover sleeper is to be cancelled, not woken."""
    if (clock := driver.loop.clock) is None or not clock.autojump:
        yield
        return
    clock.autojump = False
    try:
        yield
    finally:
        clock.autojump = True


def cancel_tasks(driver: Driver, leftovers: Callable[[], list[Task]]) -> None:
    """Cancel `leftovers()`, then those that they start. Abandon any that outlast the grace."""
    for _ in range(_GENERATIONS):
        if not (tasks := [task for task in leftovers() if task not in driver.abandoned]):
            return
        _cancel_together(driver, tasks, leftovers)


def _cancel_together(
    driver: Driver, tasks: list[Task], leftovers: Callable[[], list[Task]]
) -> None:
    # A task that one of these starts is left alone for now: it may be doing their clean-up.
    tasks = list(filter(driver.loop.cancel, tasks))
    grace = _grace(tasks)
    again_at = now() + grace / 2

    def ended() -> bool:
        nonlocal again_at
        alive = set(leftovers())
        tasks[:] = [task for task in tasks if task in alive]
        if now() >= again_at:
            again_at = math.inf
            for task in tasks:
                driver.loop.cancel(task)
        return not tasks

    if not _poll(driver, ended, grace):
        _give_up_on(driver, tasks)


def _grace(tasks: list[Task]) -> float:
    return GRACE + len(tasks) * _GRACE_PER_TASK


def wait_for_threads(driver: Driver, threads: NewThreads) -> bool:
    """Give the threads that are at work a moment to finish. Return whether there were any."""
    if not (alive := threads.alive()):
        return False
    settle(driver)  # the callbacks of a task that has just ended may release a thread
    woken_by = now() + _WAKE_UP
    for thread, state in states(alive).items():
        if state is ThreadState.PARKED:  # or what it waits for has just ended
            thread.join(max(0.0, woken_by - now()))
    with _no_jumps(driver):
        rested = _poll(
            driver, lambda: not (threads.have_queued_jobs() or threads.busy()), THREAD_GRACE
        )
    if not rested:
        threads.give_up()
    return True


def close_loop(driver: Driver) -> None:
    """Close the async generators, then the loop."""
    loop = driver.loop
    try:
        if loop.closed or (closed := loop.begin_closing())():
            return
        if _poll(driver, closed, GRACE):
            cancel_tasks(driver, loop.tasks)  # a callback may have started more meanwhile
        elif stuck := [task for task in loop.tasks() if task not in driver.abandoned]:
            _give_up_on(driver, stuck)
        elif not driver.abandoned:
            report_or_print(
                LeftBehind(f"Abandoned an async generator, still closing after {GRACE:g} s."), ""
            )
    finally:
        loop.close()


def _poll(driver: Driver, done: Callable[[], bool], seconds: float) -> bool:
    if done():
        return True
    rounds = iter(range(_ROUNDS))
    alarms: list[Alarm] = []

    def ring() -> float:
        driver.nudge()
        return _POLL

    def step() -> None:
        # Most of what is polled for takes a round or two, and no wait.
        if next(rounds, None) is not None:
            return driver.loop.run_once()
        if not alarms:
            alarms.append(Alarm(_POLL, ring))
        driver.loop.run()

    try:
        _drive(driver, done, seconds, step)
    finally:
        for alarm in alarms:
            alarm.cancel()
    return done()


def _drive(
    driver: Driver, done: Callable[[], bool], seconds: float, step: Callable[[], None]
) -> None:
    if stack := driver.drive(done, seconds, "The loop", step).blocked_at():
        report_or_print(LeftBehind(hang_report.blocked(stack, "After the test, the loop")), "")


def _give_up_on(driver: Driver, tasks: list[Task]) -> None:
    headline = f"Abandoned, still running {GRACE:g} s after being cancelled:"
    report = "\n\n".join([headline, *format_folded("task", map(describe, tasks))])
    for task in tasks:
        driver.abandon(task)
    report_or_print(LeftBehind(report), "")
