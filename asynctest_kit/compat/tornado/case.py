"""Tornado's `AsyncTestCase`, as a kit test case.

It keeps to Tornado's timing where a suite can tell:
- The loop opens in `super().setUp()`, so the lines before that call may choose it.
- It closes in `super().tearDown()`, unless a cleanup or the leak check still needs it.
- Plain code runs in the thread's own context, and each coroutine in a task of its own.
On a shared loop the kit's own rules hold instead.
"""

import asyncio
import inspect
from collections.abc import Callable
from typing import Any

from tornado.ioloop import IOLoop
from tornado.platform.asyncio import AsyncIOMainLoop

from asynctest_kit import settings
from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.cases import async_case
from asynctest_kit.cases.private_apis import method_name
from asynctest_kit.compat.tornado import loops, private_apis
from asynctest_kit.compat.tornado.waiting import Waiter
from asynctest_kit.compat.user_owned_loop import skip_unless_asyncio
from asynctest_kit.core.errors import refuse_undriven
from asynctest_kit.core.running_test import seconds_for
from asynctest_kit.settings import Options
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.opening import OpenLoop
from asynctest_kit.supervision.supervisor import Supervisor

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class AsyncTestCase(async_case.AsyncTestCase, strict=False):
    """A TestCase with a new Tornado IOLoop for each test. It takes the kit's class keywords."""

    io_loop: IOLoop  # type: ignore[assignment]

    _kit_made: AsyncioLoop | None = None
    _kit_one_task = False
    _kit_has_async_cleanups = False

    def __init__(self, methodName: str = "runTest") -> None:
        super().__init__(methodName)
        self._kit_waiter = Waiter(self.failureException)

    def get_new_ioloop(self) -> IOLoop:
        """Return the IOLoop for this test. It is closed after, unless it is `IOLoop.current()`."""
        options = settings.resolve(self._kit_keywords)
        backend = self._kit_backend(options)
        if backend == "asyncio" and not options.virtual_time and self.loop_factory is None:
            io_loop: IOLoop = IOLoop(make_current=False)
            return io_loop
        made = self._kit_new_loop(backend, options)
        assert isinstance(made, AsyncioLoop)
        self._kit_made = made
        return loops.io_loop_over(made)

    def _kit_choose_loop(self, backend: str, options: Options) -> OpenLoop:
        skip_unless_asyncio(backend, "Tornado")
        io_loop = self.get_new_ioloop()
        # Closing the sockets would hide them from the leak check.
        loop = loops.TornadoLoop(io_loop, backend, all_fds=not options.check_leaks)
        made, self._kit_made = self._kit_made, None
        if made is not None and made.native is loop.native:
            loop.clock = made.clock
        return OpenLoop(loop, not isinstance(io_loop, AsyncIOMainLoop), io_loop)

    def _kit_io_loop(self, given: object, driver: Driver) -> object:
        return given

    def _kit_supervise(self) -> Supervisor:
        test = super()._kit_supervise()
        waiter = self._kit_waiter
        if test.options.strict:
            test.lost.on_error = waiter.wake

        def report(error: Exception) -> None:
            if not test.lost.record(error, "an IOLoop callback") or test.options.strict == "warn":
                waiter.callback_failed(error)

        test.undo_at_end.append(private_apis.watch_callbacks(self.io_loop, report))
        return test

    def _callSetUp(self) -> None:
        if settings.resolve(self._kit_keywords).loop_scope != "test":
            return super()._callSetUp()
        self._kit_in_phase = True
        try:
            result = self.setUp()  # type: ignore[func-returns-value]
        except BaseException as error:
            if self._kit_open:
                self._kit_test.explain(error)
            raise
        finally:
            self._kit_in_phase = False
        self._kit_begin()  # if setUp did not call its parent
        self._kit_phase(self._kit_set_up, lambda: result)

    def _callTestMethod(self, method: Callable[[], object]) -> None:
        def checked() -> None:
            result = method()
            if inspect.iscoroutine(result) or inspect.isgenerator(result):
                result.close()
                raise TypeError(
                    f"{method_name(self)} is a coroutine or a generator, so none of it ran. "
                    "It should be decorated with @gen_test."
                )
            refuse_undriven(method_name(self), result)
            if result is not None:
                raise ValueError(f"Return value from test method ignored: {result!r}")

        super()._callTestMethod(checked)

    def addCleanup(self, function: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
        """Call `function` after teardown, last added first. An `async def` is awaited."""
        self._kit_has_async_cleanups |= inspect.iscoroutinefunction(function)
        super().addCleanup(function, *args, **kwargs)

    def addAsyncCleanup(self, func: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
        """Call `func` after teardown, and await what it returns. The loop stays open for it."""
        self._kit_has_async_cleanups = True
        super().addAsyncCleanup(func, *args, **kwargs)

    def tearDown(self) -> None:
        """Cancel the tasks that are left, raise what they then raise, and close the loop."""
        try:
            if self._kit_open and self._kit_scope is None and not self._kit_has_async_cleanups:
                self._kit_close_early()
        finally:
            super().tearDown()

    def _kit_close_early(self) -> None:
        test = self._kit_test
        if test.options.check_leaks:
            return
        driver, tasks = test.driver, []
        try:
            if not test.options.strict and not driver.loop.closed:
                # A suite may count on callbacks that are still queued never running.
                tasks = driver.loop.tasks()
                shutdown.cancel_tasks(driver, driver.loop.tasks)
                if not isinstance(self.io_loop, AsyncIOMainLoop):
                    driver.loop.close()
        finally:
            self._kit_finish()
        for task in tasks:
            if isinstance(task, asyncio.Task) and task.done() and not task.cancelled():
                task.result()

    def _kit_stop_with(self, value: object) -> None:
        self._kit_waiter.stop(value)

    def wait(
        self, condition: Callable[[], object] | None = None, timeout: float | None = None
    ) -> Any:
        """Run the loop until `stop` is called with `condition()` true. Return what it was given.

        A failed assertion in a callback is raised from here at once. Any other error in one is
        logged, and is raised if the wait then times out.
        """
        return self._kit_waiter.wait(loops.driver_of(self), condition, seconds_for(timeout))
