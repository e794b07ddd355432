"""A loop that outlives one test, with the resources that live on it."""

import contextlib
import functools
import weakref
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AbstractAsyncContextManager
from typing import Any, TypeVar

from asynctest_kit.backends.asyncio.private_apis import remember_current_loop
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.core.errors import as_one
from asynctest_kit.core.test_task import Job
from asynctest_kit.introspection.code_origin import hide_kit_frames
from asynctest_kit.settings import Options
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.opening import OpenLoop
from asynctest_kit.supervision.supervisor import Supervisor

T = TypeVar("T")
#: A piece of set-up or teardown, and what a report calls it.
Step = tuple[str, Callable[[], object]]

__unittest = True  # unittest leaves this module's frames out of tracebacks


class SharedLoop:
    """A loop for several tests. Its own set-up and teardown run in a task of their own."""

    def __init__(self, opened: OpenLoop, options: Options) -> None:
        self.opened = opened
        self.driver = Driver(opened.loop)
        self.cleanups: list[Callable[[], Awaitable[object]]] = []
        self._options = options
        self._watched: list[weakref.ref[Any]] = []
        self._shared: dict[Hashable, Any] = {}

    def open_test(self, options: Options) -> Supervisor:
        """Start to supervise a test on this loop, in a copy of the set-up's context."""
        driver = Driver(self.driver.loop, self.driver.context.copy())
        driver.abandoned = self.driver.abandoned
        return self._supervise(driver, options, owns_loop=False)

    def _supervise(self, driver: Driver, options: Options, owns_loop: bool) -> Supervisor:
        restore_current_loop = remember_current_loop()
        try:
            supervisor = Supervisor(driver, options, owns_loop, self._watched)
        except BaseException:
            restore_current_loop()
            raise
        supervisor.undo_at_end.append(restore_current_loop)
        return supervisor

    async def shared(self, key: Hashable, factory: Callable[[], Any]) -> Any:
        """Enter the async context manager that `await factory()` gives, once, for this loop."""
        if key not in self._shared:
            self._shared[key] = await self._in_own_task(functools.partial(self._enter, factory))
        return self._shared[key]

    async def _enter(self, factory: Callable[[], Any]) -> Any:
        made = factory()
        return await self.enter(made if hasattr(made, "__aenter__") else await made)

    async def enter(self, manager: AbstractAsyncContextManager[T]) -> T:
        """Enter `manager` now, and leave it when this loop closes."""
        stack = contextlib.AsyncExitStack()
        value = await stack.enter_async_context(manager)
        self.cleanups.append(stack.aclose)
        return value

    async def _in_own_task(self, start: Callable[[], Awaitable[T]]) -> T:
        finished = current_backend().new_event()

        async def run() -> T:
            try:
                return await start()
            finally:
                finished.set()

        job = Job(run)
        self.driver.test_task.submit(job)
        try:
            await finished.wait()
        finally:
            self.driver.test_task.cancel_job()
        if job.error is not None:
            raise job.error
        result: T = job.result
        return result

    def set_up(self, *steps: Step) -> None:
        """Run these steps under every check. The tasks that they start live on."""
        self._run_steps(list(steps), last=False)

    def close(self, *steps: Step) -> None:
        """Run these steps, then the cleanups, and let go of the loop."""
        try:
            self._run_steps(list(steps), last=True)
        finally:
            self.opened.let_go()

    def _run_steps(self, steps: list[Step], last: bool) -> None:
        errors: list[Exception] = []
        watch = self._supervise(self.driver, self._options, last and self.opened.owned)
        try:
            while steps or (last and self.cleanups):
                what, step = steps.pop(0) if steps else ("A class cleanup", self.cleanups.pop())
                try:
                    watch.phase(watch.call, what, step)
                except Exception as error:
                    errors.append(error)
        finally:
            try:
                watch.finish(keep_tasks=not last)
            except Exception as error:
                errors.append(error)
        raise_all(errors)


def raise_all(errors: list[Exception]) -> None:
    """Raise the errors of shared set-up or teardown, as a group if there are several."""
    for error in errors:
        hide_kit_frames(error)
    if errors:
        raise as_one(errors, "Class fixtures failed")
