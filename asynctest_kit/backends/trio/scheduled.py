"""A trio run that follows a schedule, for the race finder.

Trio promises no order among the tasks of one batch, so the schedule chooses that too. Its usual
order is that of their age.
"""

import functools
import random
import sys
import threading
from collections.abc import Awaitable, Callable
from typing import Any

import trio

from asynctest_kit.backends.trio import private_apis
from asynctest_kit.backends.trio.loop import TrioLoop
from asynctest_kit.clocks.scheduled import ScheduledClock
from asynctest_kit.introspection.tasks import Task, describe
from asynctest_kit.patches.replacing import undo_all
from asynctest_kit.schedules import variations
from asynctest_kit.schedules.cancelling import Cancelling
from asynctest_kit.schedules.schedule import Kind, LateEnd, Schedule
from asynctest_kit.schedules.thread_results import Waiter
from asynctest_kit.schedules.variations import SAME_TIME, SHORTEST_SLEEP, at


class ScheduledTrioLoop(TrioLoop, trio.abc.Instrument):
    """A `TrioLoop` on virtual time whose sleeps, stalls and batches a schedule decides."""

    def __init__(self, clock: ScheduledClock, schedule: Schedule) -> None:
        super().__init__(clock)
        self._scheduled_clock, self._schedule = clock, schedule
        self._spared: set[trio.CancelScope] = set()
        self._thread_id = threading.get_ident()
        results = self._thread_results = clock._thread_results
        results.call_at, results.wake_loop = self.call_at, self._wake
        trio.lowlevel.add_instrument(self)
        self._undo = [
            *private_apis.order_batches_with(_Batches(self._order_batch)),
            private_apis.wrap_sleeps(self._sleep_until),
            private_apis.wrap_calls_from_threads(self._call_from_thread),
        ]

    def close(self) -> None:
        try:
            super().close()
        finally:
            undo_all(self._undo)

    def _is_mine(self) -> bool:
        """The hooks are on trio itself, and another thread may have a run of its own."""
        return threading.get_ident() == self._thread_id

    def _is_the_tests(self, task: Task) -> bool:
        return task not in self._own_tasks and not private_apis.is_trios_own(task)

    def _enter(self, callback: Callable[[], object]) -> None:
        super()._enter(_Direct(callback))

    def _call_from_thread(
        self, send: Callable[..., None], token: object, *args: Any, **kw: Any
    ) -> None:
        deliver = functools.partial(send, token, *args, **kw)
        is_direct = token is not self._token or self._finished or isinstance(args[0], _Direct)
        if is_direct or not self._thread_results.hold(deliver, lambda _: _waiter_for(args[0])):
            deliver()

    def _sleep_until(self, sleep: Callable[[float], Awaitable[None]], deadline: float) -> Any:
        caller = sys._getframe(1)
        if self._is_mine() and caller.f_code.co_name == "sleep":
            site, place = variations.place_of_caller(caller)
            asked, moment = caller.f_locals["seconds"], self.time()
            seconds = variations.stretched(self._schedule, asked, site, place)
            deadline = moment + max(seconds, SHORTEST_SLEEP)
            if seconds > asked:
                task, usual = trio.lowlevel.current_task(), moment + asked
                take_back = functools.partial(self._move_sleep, task, deadline, usual)
                self._schedule.late_ends.append(LateEnd(usual, deadline, take_back))
        return sleep(deadline)

    def _move_sleep(self, task: Task, old: float, new: float) -> None:
        for when, scope in list(private_apis.deadlines(self._root, iter)):
            if when == old and private_apis.task_under(scope) == (task, True):
                scope.deadline = new

    def after_io_wait(self, timeout: float) -> None:
        clock, moment = self._scheduled_clock, self.time()
        if self._schedule.has_ended:
            return
        clock._take_back_delays()
        ready = list(filter(self._is_the_tests, private_apis.runnable_tasks(self._root)))
        deadlines = functools.partial(private_apis.deadlines, self._root, variations.in_order)
        due = []
        for when, scope in deadlines():
            if when > moment + SAME_TIME:
                break
            clock._move_to(when)
            due.append(scope)
        if not (ready or due):
            return  # threads cause such rounds, at moments that differ from run to run
        clock._count_round()
        if clock.autojump:
            coming = (each for each in deadlines() if each[0] > moment + SAME_TIME)

            def names() -> list[str]:
                return [*map(_name_of_step, ready), *map(_name_of_deadline, due)]

            until = variations.stalled(
                self._schedule, moment, coming, lambda _: "", _name_of_deadline, names
            )
            clock._move_to(until)
        if self._schedule.is_spared is not None:
            self._spare(self._schedule.is_spared)

    def _spare(self, is_spared: Callable[[Any], bool]) -> None:
        for when, scope in list(private_apis.deadlines(self._root, iter)):
            if when <= self.time() and scope not in self._spared:
                task, is_sleep = private_apis.task_under(scope)
                is_theirs = task is not None and self._is_the_tests(task)
                if is_theirs and is_spared(describe(task)[1] if is_sleep else None):
                    self._spared.add(scope)
                    scope.deadline = when + self._schedule.delay + SHORTEST_SLEEP

    def _order_batch(self, batch: list[Task]) -> None:
        if self._is_mine():
            theirs = list(filter(self._is_the_tests, batch))
            reason = "as trio runs a batch in any order"
            order = variations.reordered(
                self._schedule, Kind.BATCH, "", theirs, _name_of_step, reason
            )
            # Trio takes tasks from the end.
            batch[:] = reversed([task for task in batch if not self._is_the_tests(task)] + order)


class _Direct:
    """A call that the kit makes into the loop, which is never held back."""

    def __init__(self, callback: Callable[[], object]) -> None:
        self._callback = callback

    def __call__(self) -> None:
        self._callback()


class _Batches(random.Random):
    """A stand-in for the random source with which trio shuffles each batch."""

    def __init__(self, order: Callable[[list[Task]], None]) -> None:
        super().__init__(0)
        self._order = order

    def shuffle(self, x: Any) -> None:
        self._order(x)


def _place(task: Task) -> str:
    return at(describe(task)[1])


def _name_of_step(task: Task) -> str:
    return (
        f"the step after the wait{_place(task)}"
        if _place(task)
        else f"the start of {task.name.rpartition('.')[2]}"
    )


def _name_of_deadline(scope: trio.CancelScope) -> str:
    task, is_sleep = private_apis.task_under(scope)
    noun = "the end of the sleep" if is_sleep else "the timeout of the wait"
    return noun + _place(task) if task is not None and _place(task) else "a timer"


def _waiter_for(callback: object) -> Waiter | None:
    task, order = private_apis.task_waiting_for_thread(callback)
    if task is None:
        return None
    return Waiter((order,), describe(task)[1], is_from_pool=True)


async def run_cancellable(work: Cancelling, default: object) -> Any:
    """Run `work` in a task of its own. Return `default` if the schedule cancels it."""
    scope = trio.CancelScope()
    results, errors = [default], []

    async def run() -> None:
        try:
            with scope:
                results[0] = await work
        except Exception as error:  # a nursery would wrap it in a group
            errors.append(error)

    def cancel(_yielded: object, as_it_begins: bool) -> None:
        if as_it_begins:
            scope.cancel()

    work.cancel, work.cancel_on_resume = cancel, scope.cancel
    async with trio.open_nursery() as nursery:
        nursery.start_soon(run, name=work.name)
    if errors:
        raise errors.pop()
    return results[0]
