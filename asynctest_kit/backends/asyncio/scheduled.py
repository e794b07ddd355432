"""An asyncio loop that follows a schedule, for the race finder."""

import asyncio
import contextlib
import contextvars
import functools
import itertools
import sys
import threading
import weakref
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.backends.asyncio.loop import KeepingTask
from asynctest_kit.backends.asyncio.socket_names import SocketNames
from asynctest_kit.backends.asyncio.virtual_time import Events, VirtualTimeLoop
from asynctest_kit.clocks.scheduled import ScheduledClock
from asynctest_kit.introspection.stacks import Stack
from asynctest_kit.introspection.tasks import describe, is_unstarted
from asynctest_kit.introspection.thread_states import is_pool_worker
from asynctest_kit.schedules import variations
from asynctest_kit.schedules.cancelling import Cancelling
from asynctest_kit.schedules.schedule import Kind, LateEnd, Schedule
from asynctest_kit.schedules.thread_results import Waiter
from asynctest_kit.schedules.variations import SAME_TIME, SHORTEST_SLEEP, at, in_ms

_SLEEP, _FROM_A_THREAD = "the end of the sleep", "the result from a thread"


class _Purpose(NamedTuple):
    """What a timer is for, where it was set, and for how long."""

    noun: str
    site: str = ""
    place: Stack = ()
    seconds: float = 0.0


class ScheduledLoop(VirtualTimeLoop):
    """A loop on virtual time whose sleeps, stalls, ties and socket events a schedule decides."""

    def __init__(self, clock: ScheduledClock, schedule: Schedule) -> None:
        self._socket_names = SocketNames(schedule.host_names)
        super().__init__(clock)
        self._clock, self._schedule = clock, schedule
        self._job_count = 0
        self._pool_jobs: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()
        results = self._thread_results = clock._thread_results
        results.call_at, results.wake_loop = self._call_for_thread, self._wake
        self.set_task_factory(functools.partial(_numbered_task, itertools.count()))

    def call_at(  # type: ignore[override]
        self, when: float, callback: Callable[..., object], *args: Any, **options: Any
    ) -> asyncio.TimerHandle:
        caller: Any = sys._getframe(1)
        site, place = variations.place_of_caller(caller)
        while caller.f_code.co_name in _PASSING_ON:
            caller = caller.f_back
        noun = "the timeout" if caller.f_code.co_name in _TIMEOUTS else "the timer"
        moment = self.time()
        asked = seconds = round(when - moment, 9)
        if caller.f_code.co_name == "sleep":  # asyncio's, Tornado's or anyone's
            noun, seconds = _SLEEP, variations.stretched(self._schedule, asked, site, place)
            when = moment + max(seconds, SHORTEST_SLEEP)
        timer = super().call_at(when, callback, *args, **options)
        vars(timer.when())["purpose"] = _Purpose(noun, site, place, asked)
        if seconds > asked:
            take_back = functools.partial(self._move_timers, [timer], moment + asked)
            self._schedule.late_ends.append(LateEnd(moment + asked, when, take_back))
        return timer

    def _call_for_thread(self, when: float, callback: Callable[[], object]) -> None:
        timer = super().call_at(when, callback, context=contextvars.Context())
        vars(timer.when())["purpose"] = _Purpose(_FROM_A_THREAD)

    def _wake(self) -> None:
        with contextlib.suppress(RuntimeError):  # closed
            super().call_soon_threadsafe(int)

    def run_in_executor(self, executor: Any, func: Callable[..., Any], *args: Any) -> Any:  # type: ignore[override]
        if not isinstance(executor, ThreadPoolExecutor | None):
            return super().run_in_executor(executor, func, *args)
        # The result of a job that ended before this call did would not come from its thread.
        with (gate := threading.Lock()):
            future = super().run_in_executor(executor, _after, gate, func, *args)
        if private_apis.has_several_workers(executor):
            self._pool_jobs[future] = self._job_count = self._job_count + 1
        return future

    def call_soon_threadsafe(  # type: ignore[override]
        self, callback: Callable[..., object], *args: Any, context: Any = None
    ) -> asyncio.Handle:
        send = super().call_soon_threadsafe
        if self.is_closed() or self._schedule.has_ended:
            return send(callback, *args, context=context)
        handle = asyncio.Handle(callback, args, self, context)
        deliver = functools.partial(private_apis.queue_handle, self, handle)
        if self._thread_results.hold(deliver, functools.partial(self._waiter_for, args)):
            return handle
        return send(callback, *args, context=context)

    def _waiter_for(self, args: tuple[Any, ...], thread: threading.Thread) -> Waiter | None:
        future = next((each for each in args if isinstance(each, asyncio.Future)), None)
        if future is None:
            return None
        task = private_apis.task_waiting_for(future)
        place = () if task is None else describe(task)[1]
        is_from_pool = future in self._pool_jobs or is_pool_worker(thread)
        # No task waits for the future itself if it was given to gather() or wait().
        order = getattr(task, "number", 0), self._pool_jobs.get(future, 0)
        return Waiter(order, place, is_from_pool)

    def _on_watch(self, descriptor: int) -> None:
        if not private_apis.is_wake_up(self, descriptor):
            self._socket_names.note(descriptor)

    def _before_round(self, events: Events) -> Events:
        """Make the choices for the round that is about to run."""
        schedule, moment = self._schedule, self.time()
        if schedule.has_ended:
            return events
        self._clock._take_back_delays()
        timers = private_apis.live_timers(self, variations.in_order)
        due, coming = _split_at(timers, moment + SAME_TIME)
        of_sockets = [each for each in events if not private_apis.is_wake_up(self, each[0].fd)]
        # Threads cause other rounds, at moments that differ from run to run.
        if not (due or of_sockets or any(private_apis.ready_tasks(self))):
            return events
        self._clock._count_round()
        if due:
            self._clock._move_to(due[-1].when())
        name_of_event = self._socket_names.of_event

        def names() -> list[str]:
            steps = map(_name_of_step, private_apis.ready_tasks(self))
            return [*steps, *map(name_of_event, of_sockets), *map(_name_of_timer, due)]

        if self._clock.autojump:
            deadlines = ((timer.when(), timer) for timer in coming)
            until = variations.stalled(schedule, moment, deadlines, _site_of, _name_of_timer, names)
            if until > moment:
                self._clock._move_to(until)
                timers = private_apis.live_timers(self, variations.in_order)
                due, _ = _split_at(timers, until + SAME_TIME)
        if len(due) > 1:
            self._break_ties(due)
        if schedule.is_spared is not None:
            self._spare(due, schedule.is_spared)
        if len(of_sockets) < 2:
            return events
        reason = "as both sockets were ready"
        others = [each for each in events if each not in of_sockets]
        return others + variations.reordered(
            schedule, Kind.SOCKETS, "", of_sockets, name_of_event, reason
        )

    def _spare(self, due: list[asyncio.TimerHandle], is_spared: Callable[[Any], bool]) -> None:
        for timer in due:
            noun, _, place, _ = _purpose_of(timer)
            is_new = noun != _FROM_A_THREAD and "was_spared" not in vars(timer.when())
            if is_new and is_spared(place if noun == _SLEEP else None):
                vars(timer.when())["was_spared"] = True
                self._move_timers([timer], timer.when() + self._schedule.delay + SHORTEST_SLEEP)

    def _break_ties(self, due: list[asyncio.TimerHandle]) -> None:
        for _, group in itertools.groupby(due, lambda timer: round(timer.when() / SAME_TIME / 10)):
            tied, reason = list(group), "as they were due at the same moment"
            order = variations.reordered(
                self._schedule, Kind.TIE, _site_of(tied[0]), tied, _name_of_timer, reason
            )
            if order is not tied:
                self._move_timers(order, min(timer.when() for timer in order))


# The functions between a `sleep` and `call_at`, and those in which libraries set timeouts.
_PASSING_ON = ("call_later", "call_at", "wrap", "watching")
_TIMEOUTS = ("reschedule", "wait_for", "_wait", "_timeout")


def _after(gate: Any, function: Callable[..., Any], *args: Any) -> Any:
    gate.acquire()
    return function(*args)


def _split_at(
    timers: Iterator[asyncio.TimerHandle], moment: float
) -> tuple[list[asyncio.TimerHandle], Iterator[asyncio.TimerHandle]]:
    due: list[asyncio.TimerHandle] = []
    for timer in timers:
        if timer.when() > moment:
            return due, itertools.chain([timer], timers)
        due.append(timer)
    return due, timers


def _purpose_of(timer: asyncio.TimerHandle) -> _Purpose:
    purpose: _Purpose = vars(timer.when())["purpose"]
    return purpose


def _site_of(timer: asyncio.TimerHandle) -> str:
    return _purpose_of(timer).site


def _name_of_timer(timer: asyncio.TimerHandle) -> str:
    noun, _, place, seconds = _purpose_of(timer)
    # A sleep() or a wait_for() that is a task of its own has no line of the user's.
    return noun + (at(place) or (f" of {in_ms(seconds)}" if seconds > 0 else ""))


def _name_of_step(task: "asyncio.Task[Any]") -> str:
    if is_unstarted(coroutine := task.get_coro()):
        return f"the start of {getattr(coroutine, '__name__', 'a task')}"
    return f"the step after the wait{at(describe(task)[1])}"


class _NumberedTask(KeepingTask):
    """A task that hashes by its age, so that a set of tasks has the same order in every run."""

    number: int

    def __hash__(self) -> int:
        return self.number


_NumberedTask.__name__ = "Task"


def _numbered_task(numbers: Iterator[int], loop: Any, coroutine: Any, /, **options: Any) -> Any:
    task: Any = _NumberedTask.__new__(_NumberedTask)
    task.number = next(numbers)
    task.__init__(coroutine, loop=loop, **options)
    return task


async def run_cancellable(work: Cancelling, default: object) -> Any:
    """Run `work` in a task of its own. Return `default` if the schedule cancels it."""
    loop, caller = asyncio.get_running_loop(), asyncio.current_task()
    cancels_before = caller.cancelling() if caller else 0

    def cancel(yielded: Any, as_it_begins: bool) -> None:
        if as_it_begins or not asyncio.isfuture(yielded):
            loop.call_soon(lambda: task.cancel())  # an eager task gets here before it is named
        else:  # this comes just ahead of the callback that wakes the task
            yielded.add_done_callback(lambda _: task.cancel())

    async def run(steps: Awaitable[Any]) -> Any:
        return await steps

    work.cancel = cancel
    task = loop.create_task(run(work), name=work.name)
    try:
        return await task
    except asyncio.CancelledError:
        if work.was_cancelled and caller and caller.cancelling() <= cancels_before:
            return default
        raise
    finally:
        if task.done():
            work.close_if_unstarted()
