"""The trio backend: trio's guest mode on a host that is only a queue of calls.

Guest mode lets trio pause between the phases of a test, with no second thread for the test's code.
"""

import contextlib
import contextvars
import heapq
import itertools
import math
import queue
import signal
import sys
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import trio

from asynctest_kit.backends.trio import private_apis
from asynctest_kit.backends.trio.clock import TrioClock
from asynctest_kit.backends.trio.tasks import (
    TrioBackgroundTask,
    TrioTestTask,
    raise_ctrl_c,
    tasks_below,
)
from asynctest_kit.clocks.outside_work import WATCHED_CALLS
from asynctest_kit.clocks.virtual import VirtualClock
from asynctest_kit.core.errors import is_ctrl_c
from asynctest_kit.core.interfaces import BackgroundTask, Loop, Start, StepObserver, Timer, Undo
from asynctest_kit.core.running_test import report_or_print
from asynctest_kit.core.test_task import TestTask
from asynctest_kit.introspection.code_origin import is_machinery
from asynctest_kit.introspection.private_apis import keep_for_ever
from asynctest_kit.introspection.tasks import Task
from asynctest_kit.patches.replacing import undo_all

# Trio takes a few rounds to get a callback through its entry queue and run what that wakes.
_ROUNDS_FOR_READY_WORK = 3
# A signal that comes just before a wait, or goes to another thread, doesn't end that wait.
_SIGNAL_CHECK = 0.1
# A healthy run answers a wake-up at once. One that an interrupt or a mock has broken never does.
_ANSWER_WAIT = 2.0


@dataclass(order=True)
class _Timer:
    """A callback that is scheduled for later."""

    when: float
    order: int
    callback: Callable[[], object] | None = field(compare=False)

    def cancel(self) -> None:
        self.callback = None


class TrioLoop(Loop):
    """A `Loop` on trio."""

    name = "trio"
    _aside: private_apis.ThreadState | None = None

    def __init__(
        self, clock: VirtualClock | None = None, options: Mapping[str, Any] | None = None
    ) -> None:
        """`options` are keywords of `trio.run`."""
        self.clock = clock
        self._calls: queue.SimpleQueue[Callable[[], object]] = queue.SimpleQueue()
        self._running = self._stopping = self._finishing = self._finished = self._closed = False
        self._timers: list[_Timer] = []
        self._order = itertools.count()
        self._nap = trio.CancelScope()
        self._trio_clock = TrioClock(clock)
        options = dict(options or {})
        self._time_source: trio.abc.Clock = options.pop("clock", None) or self._trio_clock
        instruments = [*options.pop("instruments", ()), *([self._trio_clock] if clock else [])]
        self._outer: private_apis.ThreadState = None, tuple(sys.get_asyncgen_hooks())
        # Trio would hold Ctrl-C back for its main task, even while synchronous test code runs.
        release_ctrl_c = self._take_ctrl_c()
        try:
            trio.lowlevel.start_guest_run(
                self._fire_timers,
                run_sync_soon_threadsafe=self._calls.put,
                run_sync_soon_not_threadsafe=self._queue_step,
                done_callback=self._on_finished,
                host_uses_signal_set_wakeup_fd=True,
                clock=self._time_source,
                instruments=instruments,
                **options,
            )
        finally:
            release_ctrl_c()
        self._token = trio.lowlevel.current_trio_token()
        self._root = trio.lowlevel.current_root_task()
        self._own_tasks = set(tasks_below(self._root))
        if clock is not None:
            clock.wake_loop = self._wake
            self._hide_socket_calls = private_apis.show_trio_socket_calls(WATCHED_CALLS)

    def set_aside(self) -> None:
        # A thread holds one trio run at a time.
        if self._aside is None:
            self._aside = private_apis.swap_thread_state(self._outer)

    def _take_up(self) -> list[Undo]:
        if (state := self._aside) is None:
            return []
        self._outer, self._aside = private_apis.swap_thread_state(state), None
        return [self.set_aside]

    def begin_test(
        self,
        strict: bool,
        guard_run: Callable[[Callable[[], None]], None] | None,
        note_timer: Callable[[Timer], None] | None,
    ) -> list[Undo]:
        return self._take_up()

    def abandon(self, task: Task) -> None:
        keep_for_ever(task.coro)
        stand_in = _sleep_for_ever()
        stand_in.send(None)
        private_apis.replace_coroutine(task, stand_in)

    def parent_of(self, task: Task) -> Task | None:
        parent = task.parent_nursery and task.parent_nursery.parent_task
        return None if parent is self._root else parent

    def _queue_step(self, step: Callable[[], object]) -> None:
        self._step = step
        self._calls.put(step)

    def _wake(self) -> None:
        self._enter(lambda: None)

    def _enter(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(trio.RunFinishedError, OSError):
            self._token.run_sync_soon(callback)

    def _next_call(self, seconds: float) -> bool:
        # The first get() after the queue has emptied can miss its timeout and wait for ever, so
        # that one must not wait. A Queue has no such fault, but a signal handler can't put to it.
        for wait in (False, True):
            try:
                call = self._calls.get(wait, seconds)
            except queue.Empty:
                continue
            call()
            return True
        return False

    def _take_ctrl_c(self) -> Callable[[], object]:
        on_main = threading.current_thread() is threading.main_thread()
        if not on_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            return lambda: None

        def handler(number: int, frame: FrameType | None) -> None:
            if not is_machinery(frame):
                raise KeyboardInterrupt
            self._calls.put(raise_ctrl_c)

        def release() -> None:
            if signal.getsignal(signal.SIGINT) is handler:
                signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, handler)
        return release

    def _on_finished(self, outcome: Any) -> None:
        self._finished = self._stopping = True
        if hasattr(outcome, "error"):
            self._keep_remains()
        if not self.closed:
            outcome.unwrap()

    def _keep_remains(self) -> None:
        # Collecting the tasks of a broken run would unwind them in the middle of a later test.
        keep_for_ever([self._root, *tasks_below(self._root)])

    async def _fire_timers(self) -> None:
        while not self._finishing:
            due = self._timers[0].when if self._timers else math.inf
            with trio.CancelScope(deadline=due) as self._nap:
                await trio.sleep_forever()
            moment = self.time()
            while self._timers and self._timers[0].when <= moment and not self._finishing:
                if (callback := heapq.heappop(self._timers).callback) is not None:
                    callback()

    @property
    def running(self) -> bool:
        return self._running

    @property
    def closed(self) -> bool:
        return self._closed

    def has_ready_work(self) -> bool:
        return not self._finished and trio.lowlevel.current_statistics().tasks_runnable > 0

    def run(self) -> None:
        self._run_while(lambda: not self._stopping)

    def run_once(self) -> None:
        if not self._finished:
            self._wake()  # ends a wait for I/O
            rounds = iter(range(_ROUNDS_FOR_READY_WORK + 1))

            def keep_going() -> bool:
                count = next(rounds, None)
                return count == 0 or (count is not None and not self._calls.empty())

            self._run_while(keep_going, _ANSWER_WAIT)

    def _run_while(self, keep_going: Callable[[], bool], wait: float = _SIGNAL_CHECK) -> None:
        if self._finished:
            raise RuntimeError("The trio loop has ended, as a system task crashed.")
        self._running, self._stopping = True, False
        release_ctrl_c = self._take_ctrl_c()
        try:
            while keep_going():
                self._next_call(wait)
        finally:
            self._running = False
            release_ctrl_c()

    def stop(self) -> None:
        self._stopping = True

    def post(self, callback: Callable[[], object]) -> None:
        self._calls.put(callback)

    def _guarded(self, callback: Callable[[], object]) -> Callable[[], None]:
        context = contextvars.copy_context()

        def call() -> None:
            try:
                if not self._finishing:
                    context.run(callback)
            except BaseException as error:
                if is_ctrl_c(error):
                    self._calls.put(raise_ctrl_c)
                else:
                    report_or_print(error, "a callback")

        return call

    def call_soon(self, callback: Callable[[], object]) -> None:
        self._enter(self._guarded(callback))

    def call_at(self, when: float, callback: Callable[[], object]) -> Timer:
        timer = _Timer(when, next(self._order), self._guarded(callback))
        heapq.heappush(self._timers, timer)
        self._nap.deadline = self._timers[0].when
        return timer

    def time(self) -> float:
        return self._time_source.current_time()

    def spawn(self, start: Start, name: str) -> BackgroundTask:
        return TrioBackgroundTask(start, name)

    def new_test_task(self, context: contextvars.Context) -> TestTask:
        return TrioTestTask(self, context)

    def tasks(self) -> list[Task]:
        if self._finished:
            return []
        return [task for task in tasks_below(self._root) if task not in self._own_tasks]

    def cancel(self, task: Task) -> bool:
        scope = TrioBackgroundTask.scopes.get(task)
        if scope is not None:
            scope.cancel()
        return scope is not None

    def begin_closing(self) -> Callable[[], bool]:
        # When its main task returns, trio cancels the rest and closes the async generators.
        self._finishing = True
        if not self._finished:
            self._nap.cancel()
        return lambda: self._finished

    def close(self) -> None:
        self._closed = True
        if self.clock is not None:
            self.clock.close()
            self._hide_socket_calls()
        if self._finished:
            return
        # Trio waits for its tasks for ever, but does give up when its clock breaks.
        self._trio_clock.broken = True
        undo = self._take_up()
        self._wake()
        try:
            while not self._finished and self._next_call(_ANSWER_WAIT):
                pass
        finally:
            if not self._finished:
                self._finished = True
                self._keep_remains()
                private_apis.end_guest_run(self._step)
            undo_all(undo)

    def observe_steps(self, observer: StepObserver) -> Callable[[], None]:
        instrument = _StepInstrument(observer)
        trio.lowlevel.add_instrument(instrument)
        return lambda: None if self._finished else trio.lowlevel.remove_instrument(instrument)


async def _sleep_for_ever() -> None:
    while True:
        # What it is woken with was meant for the coroutine that it stands in for.
        with contextlib.suppress(Exception, trio.Cancelled):
            await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)


class _StepInstrument(trio.abc.Instrument):
    """An instrument that tells a `StepObserver` of each step."""

    def __init__(self, observer: StepObserver) -> None:
        self._observer = observer

    def before_task_step(self, task: Task) -> None:
        self._observer.step_began(task)

    def after_task_step(self, task: Task) -> None:
        self._observer.step_ended(task)
