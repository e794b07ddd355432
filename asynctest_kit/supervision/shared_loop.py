"""A loop that outlives one test, with the resources that live on it."""

import contextlib
import contextvars
import functools
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, TypeVar

from asynctest_kit.backends.asyncio.private_apis import remember_current_loop
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import as_one
from asynctest_kit.core.test_task import Job
from asynctest_kit.introspection.code_origin import hide_kit_frames
from asynctest_kit.introspection.private_apis import pass_warning_filters_to
from asynctest_kit.settings import Options
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.leftovers import Sharing
from asynctest_kit.supervision.opening import OpenLoop
from asynctest_kit.supervision.resources import Resources
from asynctest_kit.supervision.supervisor import Supervisor

if TYPE_CHECKING:
    from asynctest_kit.checks.leaks import Leak

T = TypeVar("T")
#: A piece of set-up or teardown, and what a report calls it.
Step = tuple[str, Callable[[], object]]

__unittest = True  # unittest leaves this module's frames out of tracebacks


class SharedLoop:
    """A loop for several tests. Its own set-up and teardown run in a task of their own.

    `within` is a wider one whose loop this one only borrows, as a class does with its module's.
    """

    def __init__(
        self,
        opened: OpenLoop,
        options: Options,
        within: "SharedLoop | None" = None,
        context: contextvars.Context | None = None,
    ) -> None:
        self.opened = opened
        if context is None and within is not None:
            context = within.driver.context.copy()
        self.driver: Driver = Driver(opened.loop, context)
        self.cleanups: list[Callable[[], Awaitable[object]]] = []
        self._options = options
        self._is_root = within is None
        self._shared: dict[Hashable, Any] = {}
        if within is None:
            keeps_tasks = options.loop_scope in ("module", "session")
            self._sharing = Sharing(Resources(self.driver.context), keeps_tasks)
            opened.loop.set_aside()
        else:
            self._sharing, self.driver.abandoned = within._sharing, within.driver.abandoned

    def inner_scope(
        self, options: Options, context: contextvars.Context | None = None
    ) -> "SharedLoop":
        """Return a narrower scope on the same loop, with a task and cleanups of its own."""
        return SharedLoop(self.opened, options, self, context)

    def open_test(
        self, name: str, options: Options, context: contextvars.Context | None = None
    ) -> Supervisor:
        """Start to supervise the test `name`, in `context` or else in a copy of the set-up's."""
        context = self.driver.context.copy() if context is None else context
        pass_warning_filters_to(context)
        driver = Driver(self.driver.loop, context)
        driver.abandoned, driver.mark.name = self.driver.abandoned, name
        return self._supervise(driver, options, owns_loop=False)

    def _supervise(self, driver: Driver, options: Options, owns_loop: bool) -> Supervisor:
        restore_current_loop = remember_current_loop()
        try:
            supervisor = Supervisor(driver, options, owns_loop, self._sharing)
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

    def run(self, what: str, step: Callable[[], object]) -> Any:
        """Run a step of set-up or teardown under every check, and return its result.

        It runs in this scope's own task and context, and the tasks that it starts live on.
        """
        errors: list[Exception] = []
        watch = self._supervise(self.driver, self._options, owns_loop=False)
        try:
            result = _attempt(errors, watch, what, step)
        finally:
            _finish(errors, watch, keep_tasks=True)
        raise_all(errors)
        return result

    def close(self, *steps: Step) -> None:
        """Run these steps, then the cleanups, leave the resources, and let go of the loop."""
        errors: list[Exception] = []
        sharing, loop = self._sharing, self.driver.loop
        closers = sharing.resources.closers if self._is_root else []
        with contextlib.ExitStack() as stack:
            if self._is_root:
                stack.callback(self.opened.let_go)
            watch = self._supervise(self.driver, self._options, self._is_root and self.opened.owned)
            stack.callback(_finish, errors, watch, False)
            if sharing.guests:
                # A task group may be waiting for them, where nothing of the user's ends them.
                stack.callback(Alarm(watch.timeout / 2, self._evict_guests).cancel)
            for what, step in steps:
                _attempt(errors, watch, what, step)
            while pending := self.cleanups or closers:
                _attempt(errors, watch, "A shared cleanup", pending.pop())
            if self._is_root and sharing.suspects and not loop.closed:
                shutdown.settle(self.driver)
                sharing.outlived_cleanups += loop.tasks()
        raise_all(errors)

    def check_leaks(self, hand_over: "Callable[[list[Leak]], list[Leak]]" = list) -> None:
        """After `close` and any other teardown, raise if tests' leftovers are still there."""
        sharing = self._sharing
        suspects = sharing.suspects if self._is_root else []
        leaks = [each for each in suspects if each.is_still_there(sharing.outlived_cleanups)]
        if leaks and (leaks := hand_over(leaks)):
            from asynctest_kit.checks.leaks import leak_report

            raise leak_report(leaks, "When their shared loop closed, tests had left:")

    def _evict_guests(self) -> None:
        def cancel() -> None:
            for task in self._sharing.guests & set(self.driver.loop.tasks()):
                self._sharing.outlived_cleanups.append(task)
                self.driver.loop.cancel(task)

        self.driver.loop.post(cancel)


def _attempt(errors: list[Exception], watch: Supervisor, what: str, step: Callable[[], Any]) -> Any:
    results: list[object] = []
    try:
        watch.phase(lambda: results.append(watch.call(what, step)))
    except Exception as error:
        errors.append(error)
    return results[0] if results else None


def _finish(errors: list[Exception], watch: Supervisor, keep_tasks: bool) -> None:
    try:
        watch.finish(keep_tasks)
    except Exception as error:
        errors.append(error)


def raise_all(errors: list[Exception]) -> None:
    """Raise the errors of shared set-up or teardown, as a group if there are several."""
    for error in errors:
        hide_kit_frames(error)
    if errors:
        raise as_one(errors, "Shared fixtures failed")
