"""The kit's `Loop` on asyncio and uvloop."""

import asyncio
import contextlib
import contextvars
import functools
import sys
import time
import traceback
import warnings
import weakref
from asyncio import all_tasks, set_event_loop
from collections.abc import Callable
from inspect import CO_COROUTINE
from types import BuiltinFunctionType, FrameType
from typing import Any

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.backends.asyncio.exception_handler import on_exception
from asynctest_kit.backends.asyncio.tasks import AsyncioBackgroundTask, AsyncioTestTask
from asynctest_kit.core.interfaces import BackgroundTask, Loop, Start, StepObserver, Timer, Undo
from asynctest_kit.core.running_test import (
    current_test,
    report_or_print,
)
from asynctest_kit.core.test_task import TestTask
from asynctest_kit.introspection.code_origin import Origin, origin
from asynctest_kit.introspection.tasks import Task, unstarted_in
from asynctest_kit.patches.replacing import shadow

# Where the callback stands among the arguments of each scheduling method.
_SCHEDULERS = {"call_soon": 0, "call_soon_threadsafe": 0, "call_at": 1, "call_later": 1}
_CALL_FOR_OTHERS = ("contextlib", "_pytest.fixtures")
# A library's functions of these names, such as those of Tornado's IOLoop, set their caller's timer.
_SET_TIMERS = ("call_at", "call_later", "add_timeout")

_starters: "weakref.WeakKeyDictionary[Task, weakref.ref[Task]]" = weakref.WeakKeyDictionary()


class AsyncioLoop(Loop):
    """A `Loop` on any asyncio event loop."""

    # On Python 3.13.0, a refused run_forever() inside the loop makes is_running() false.
    _in_run = False

    def __init__(self, native: asyncio.AbstractEventLoop, name: str = "asyncio") -> None:
        self.name = name
        self.native = self.asyncio_loop = native
        if native.get_exception_handler() is None:
            native.set_exception_handler(on_exception)

    def begin_test(
        self,
        strict: bool,
        guard_run: Callable[[Callable[[], None]], None] | None,
        note_timer: Callable[[Timer], None] | None,
    ) -> list[Undo]:
        native = self.native
        set_event_loop(native)
        if strict and native.get_task_factory() is None:
            native.set_task_factory(_create_task)
        # Only a loop that outlives its test is asked who started what, and knowing is slow.
        undo = [] if note_timer is None else [*self._watch_timers(note_timer), self._link_tasks()]
        if guard_run is not None:
            guarded = functools.partial(guard_run, native.run_forever)
            undo.append(shadow(native, "run_forever", guarded))
        return undo

    def abandon(self, task: Task) -> None:
        private_apis.end_without_running(task)

    def parent_of(self, task: Task) -> Task | None:
        return private_apis.parent_of(task)

    def starter_of(self, task: Task) -> Task | None:
        return starter() if (starter := _starters.get(task)) else None

    def explain_stall(self) -> str:
        is_patched = self.name == "asyncio" and not isinstance(time.monotonic, BuiltinFunctionType)
        if self.clock is None and is_patched:
            return (
                "time.monotonic is patched, and asyncio's timers don't fire while it stands still. "
                "virtual_time=True skips sleeps without that."
            )
        return super().explain_stall()

    def _watch_timers(self, notify: Callable[[Timer], None]) -> list[Undo]:
        def watching(schedule: Callable[..., Timer], /, *args: Any, **kwargs: Any) -> Timer:
            timer = schedule(*args, **kwargs)
            if _is_users_timer(sys._getframe(1)):
                notify(timer)
            return timer

        return [
            shadow(self.native, name, functools.partial(watching, getattr(self.native, name)))
            for name in ("call_at", "call_later")
        ]

    def _link_tasks(self) -> Undo:
        # Not in the task factory, which the loop may have from the user.
        def linking(create: Callable[..., Task], /, *args: Any, **kwargs: Any) -> Task:
            task = create(*args, **kwargs)
            if (starter := asyncio.current_task(native)) is not None:
                _starters[task] = weakref.ref(starter)
            return task

        native = self.native
        return shadow(native, "create_task", functools.partial(linking, native.create_task))

    @property
    def closed(self) -> bool:
        return self.native.is_closed()

    def is_at_rest(self) -> bool:
        return private_apis.is_at_rest(self.native)

    def has_ready_work(self) -> bool:
        ready = private_apis.has_ready_callbacks(self.native)
        return bool(self.tasks()) if ready is None else ready

    @property
    def running(self) -> bool:
        return self._in_run or self.native.is_running()

    def run(self) -> None:
        try:
            self._in_run = True
            type(self.native).run_forever(self.native)
        except SystemExit as error:
            # A task also keeps it as its result, and may yet be awaited. A callback has no result.
            frames = traceback.walk_tb(error.__traceback__)
            if not any(frame.f_code.co_flags & CO_COROUTINE for frame, _ in frames):
                report_or_print(error, "a callback")
        finally:
            self._in_run = False

    def run_once(self) -> None:
        self.native.call_soon(self.native.stop)
        self.run()

    def stop(self) -> None:
        # Stopping an idle loop would cut short whoever runs it next.
        if self.running:
            self.native.stop()

    def post(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # closed
            self.native.call_soon_threadsafe(callback, context=contextvars.Context())

    def call_soon(self, callback: Callable[[], object]) -> None:
        with contextlib.suppress(RuntimeError):  # closed
            self.native.call_soon_threadsafe(callback)

    def call_at(self, when: float, callback: Callable[[], object]) -> Timer:
        return self.native.call_at(when, callback)

    def time(self) -> float:
        return self.native.time()

    def spawn(self, start: Start, name: str) -> BackgroundTask:
        return AsyncioBackgroundTask(self.native, start, name)

    def new_test_task(self, context: contextvars.Context) -> TestTask:
        return AsyncioTestTask(self, self.native, context)

    def tasks(self) -> list[Task]:
        return list(all_tasks(self.native))

    def cancel(self, task: Task) -> bool:
        # Cancelling the task that closes a dropped async generator would skip its `finally`.
        if type(task.get_coro()).__name__ != "async_generator_athrow":
            task.cancel()
        return True

    def begin_closing(self) -> Callable[[], bool]:
        if not private_apis.may_have_generators(self.native):
            return lambda: True
        closing = self.native.create_task(self.native.shutdown_asyncgens())
        closing.add_done_callback(lambda _: self.stop())
        return closing.done

    def release(self) -> None:
        if self.native.get_task_factory() is _create_task:
            self.native.set_task_factory(None)
        if self.native.get_exception_handler() is on_exception:
            self.native.set_exception_handler(None)

    def close(self) -> None:
        if self.clock is not None:
            self.clock.close()
        if not self.native.is_closed():
            # A callback or a restarted worker may have made a task in the very last round.
            for task in () if self.is_at_rest() else self.tasks():
                for coroutine in unstarted_in(task.get_coro()):
                    coroutine.close()
                    private_apis.silence_pending_warning(task)
            if self.name == "uvloop":
                self._close_then_warn()
            else:
                self.native.close()

    def _close_then_warn(self) -> None:
        # Under `-W error`, uvloop's warning of an open transport would leave it half closed.
        with warnings.catch_warnings(record=True, action="always") as caught:
            self.native.close()
        for each in caught:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)

    def observe_steps(self, observer: StepObserver) -> Callable[[], None]:
        def step(callback: Callable[..., object], *args: object) -> None:
            # With two observers, one's step is the other's callback.
            real = args[0] if getattr(callback, "__code__", None) is step.__code__ else callback
            observer.step_began(real)
            try:
                callback(*args)
            finally:
                observer.step_ended(real)

        def wrap(schedule: Callable[..., object], at: int, *args: Any, **kwargs: Any) -> object:
            if len(args) > at and args[at] is not step:  # call_later goes through call_at
                args = (*args[:at], step, *args[at:])
            return schedule(*args, **kwargs)

        undo = contextlib.ExitStack()
        for name, at in _SCHEDULERS.items():
            wrapped = functools.partial(wrap, getattr(self.native, name), at)
            undo.callback(shadow(self.native, name, wrapped))
        return undo.close


class KeepingTask(asyncio.Task[Any]):
    """A task whose `cancel()` does not erase the error of an earlier crash."""

    __slots__ = ()

    def set_name(self, value: object, /) -> None:
        if value is not None:  # Python 3.13.0 passes None for a task that has no name
            super().set_name(value)

    def cancel(self, msg: Any = None) -> bool:
        # Libraries cancel failed tasks to dismiss their errors. A test does it to tidy up.
        if self.done() and _is_tidying_up(sys._getframe(1)):
            return False
        # Cancelling `wait_for(work())` before its first step doesn't make `work()` forgotten.
        if (inner := unstarted_in(self.get_coro())[1:]) and (test := current_test()):
            test.excused += inner
        return super().cancel(msg)


def _is_tidying_up(caller: FrameType) -> bool:
    """Tell whether a call is the test's. An exit stack or a finalizer may make it for the test."""
    while caller.f_globals.get("__name__") in _CALL_FOR_OTHERS and caller.f_back is not None:
        caller = caller.f_back
    return origin(caller.f_code.co_filename) in (Origin.USER, Origin.KIT)


KeepingTask.__name__ = "Task"  # as reprs and asyncio's messages show it


def _create_task(loop: asyncio.AbstractEventLoop, coroutine: Any, /, **options: Any) -> KeepingTask:
    if not options:  # passing on even none takes a dict
        return KeepingTask(coroutine, loop=loop)
    return KeepingTask(coroutine, loop=loop, **options)


def _is_users_timer(caller: FrameType) -> bool:
    while origin(caller.f_code.co_filename) is not Origin.USER:
        if caller.f_code.co_name not in _SET_TIMERS or caller.f_back is None:
            return False
        caller = caller.f_back
    return True
