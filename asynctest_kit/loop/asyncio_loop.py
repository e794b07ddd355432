"""The asyncio and uvloop backends."""

import asyncio
import contextlib
import contextvars
import functools
import sys
import traceback
import warnings
from asyncio import all_tasks
from collections.abc import Callable
from inspect import CO_COROUTINE
from typing import Any

from asynctest_kit.loop import private
from asynctest_kit.loop.asyncio_carrier import AsyncioCarrier
from asynctest_kit.loop.backend import Carrier, Loop, StepObserver, Timer
from asynctest_kit.loop.current import current_loop, current_test, report_lost_error
from asynctest_kit.loop.frames import Origin, origin
from asynctest_kit.loop.patching import shadow
from asynctest_kit.loop.spawning import AsyncioSpawned, Spawned, Start
from asynctest_kit.loop.tasks import Task, lose, unstarted_in

# Where the callback stands among the arguments of each scheduling method.
_SCHEDULERS = {"call_soon": 0, "call_soon_threadsafe": 0, "call_at": 1, "call_later": 1}


class AsyncioLoop(Loop):
    """A `Loop` on any asyncio event loop."""

    # On Python 3.13.0, a refused run_forever() inside the loop makes is_running() false.
    _in_run = False

    def __init__(self, native: asyncio.AbstractEventLoop, name: str = "asyncio") -> None:
        self.name = name
        self.native = native
        if native.get_exception_handler() is None:
            native.set_exception_handler(_on_exception)

    def keep_errors_of_cancelled_tasks(self) -> None:
        """Stop `task.cancel()` from erasing the error of a task that has crashed already."""
        if self.native.get_task_factory() is None:
            self.native.set_task_factory(_create_task)

    def guard_runs(self, guard: Callable[[Callable[[], None]], None]) -> Callable[[], object]:
        """Until undone, pass to `guard` each run of the loop that someone else starts."""
        return shadow(self.native, "run_forever", functools.partial(guard, self.native.run_forever))

    def watch_timers(self, notify: Callable[[Timer], None]) -> list[Callable[[], None]]:
        """Until undone, pass to `notify` each timer that the user's own code sets."""

        def watching(schedule: Callable[..., Timer], /, *args: Any, **kwargs: Any) -> Timer:
            timer = schedule(*args, **kwargs)
            if origin(sys._getframe(1).f_code.co_filename) is Origin.USER:
                notify(timer)
            return timer

        return [
            shadow(self.native, name, functools.partial(watching, getattr(self.native, name)))
            for name in ("call_at", "call_later")
        ]

    @property
    def closed(self) -> bool:
        return self.native.is_closed()

    def is_at_rest(self) -> bool:
        return private.is_at_rest(self.native)

    def has_ready_work(self) -> bool:
        ready = private.has_ready_callbacks(self.native)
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
                lose(error, "a callback")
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

    def spawn(self, start: Start, name: str) -> Spawned:
        return AsyncioSpawned(self.native, start, name)

    def new_carrier(self, context: contextvars.Context) -> Carrier:
        return AsyncioCarrier(self, self.native, context)

    def tasks(self) -> list[Task]:
        return list(all_tasks(self.native))

    def cancel(self, task: Task) -> bool:
        # Cancelling the task that closes a dropped async generator would skip its `finally`.
        if type(task.get_coro()).__name__ != "async_generator_athrow":
            task.cancel()
        return True

    def begin_closing(self) -> Callable[[], bool]:
        if not private.may_have_generators(self.native):
            return lambda: True
        closing = self.native.create_task(self.native.shutdown_asyncgens())
        closing.add_done_callback(lambda _: self.stop())
        return closing.done

    def release(self) -> None:
        if self.native.get_task_factory() is _create_task:
            self.native.set_task_factory(None)
        if self.native.get_exception_handler() is _on_exception:
            self.native.set_exception_handler(None)

    def close(self) -> None:
        if self.clock is not None:
            self.clock.close()
        if not self.native.is_closed():
            # A callback or a restarted worker may have made a task in the very last round.
            for task in () if self.is_at_rest() else self.tasks():
                for coroutine in unstarted_in(task.get_coro()):
                    coroutine.close()
                    private.silence_pending_warning(task)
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
            observer.step_began()
            try:
                callback(*args)
            finally:
                observer.step_ended(callback)

        def wrap(schedule: Callable[..., object], at: int, *args: Any, **kwargs: Any) -> object:
            if len(args) > at and args[at] is not step:  # call_later goes through call_at
                args = (*args[:at], step, *args[at:])
            return schedule(*args, **kwargs)

        undo = contextlib.ExitStack()
        for name, at in _SCHEDULERS.items():
            wrapped = functools.partial(wrap, getattr(self.native, name), at)
            undo.callback(shadow(self.native, name, wrapped))
        return undo.close


class _Task(asyncio.Task[Any]):
    __slots__ = ()

    def cancel(self, msg: Any = None) -> bool:
        # Libraries cancel failed tasks to dismiss their errors. A test does it to tidy up.
        if self.done() and origin(sys._getframe(1).f_code.co_filename) in (Origin.USER, Origin.KIT):
            return False
        # Cancelling `wait_for(work())` before its first step doesn't make `work()` forgotten.
        if (inner := unstarted_in(self.get_coro())[1:]) and (test := current_test()) and test.traps:
            test.traps.excused += inner
        return super().cancel(msg)


_Task.__name__ = "Task"  # as reprs and asyncio's messages show it


def _create_task(loop: asyncio.AbstractEventLoop, coroutine: Any, /, **options: Any) -> _Task:
    return _Task(coroutine, loop=loop, **options)


def _on_exception(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    error = context.get("exception")
    # Garbage from an earlier test's loop may be collected during this one.
    stale = loop.is_closed() and getattr(current_loop(), "native", None) is not loop
    if error is None or stale or not report_lost_error(error, _where(context)):
        loop.default_exception_handler(context)


def _where(context: dict[str, Any]) -> str:
    if (future := context.get("future")) is not None:
        return unawaited(future)
    return "a callback" if "handle" in context else f"the loop ({context.get('message')})"


def unawaited(future: "asyncio.Future[Any]") -> str:
    """Name a task or future whose error nobody asked for."""
    name = getattr(future, "get_name", None)
    return f"the task {name()!r}, which nobody awaited" if name else "a future that nobody awaited"
