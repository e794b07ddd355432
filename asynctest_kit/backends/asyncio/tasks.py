"""The kit's own tasks on asyncio and uvloop: the test's task, and background tasks."""

import asyncio
import contextvars
from asyncio import Event

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.core.errors import Interrupted
from asynctest_kit.core.interfaces import BackgroundTask, Loop, Start
from asynctest_kit.core.running_test import report_or_print, started_by
from asynctest_kit.core.test_task import TEST_TASK_NAME, TestTask


class AsyncioTestTask(TestTask):
    """The `TestTask` on asyncio.

    It takes back each cancellation of its own, so that the next job starts with none.
    """

    def __init__(
        self, loop: Loop, native: asyncio.AbstractEventLoop, context: contextvars.Context
    ) -> None:
        super().__init__(loop.stop)
        self._native = native
        self._waiter: asyncio.Future[None] | None = None
        self._own_cancels = 0
        self._cancel_again = False
        self.task = native.create_task(self._serve(), name=TEST_TASK_NAME, context=context)
        private_apis.silence_pending_warning(self.task)  # the test may close the loop by itself

    def close(self) -> None:
        # A run of the loop just for this would be a sixth of a short test's time.
        is_idle = not self.busy and self._waiter is not None and not self._waiter.done()
        if is_idle and private_apis.end_while_waiting(self.task):
            self.closing, self._waiter = True, None
        else:
            super().close()

    def _cancel(self) -> None:
        self._own_cancels += 1
        self.task.cancel()

    async def _sleep(self) -> None:
        self._waiter = self._native.create_future()
        try:
            await self._waiter
        except asyncio.CancelledError as cancellation:
            self.cancelled_idle = True
            # anyio repeats its own, and one of ours would make a task group drop its errors.
            self._cancel_again = self._cancel_again or not private_apis.is_from_anyio(cancellation)
            self._stop_loop()
        self._waiter = None

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _before_job(self) -> None:
        private_apis.list_task(self.task)
        if self._cancel_again and self.task.cancelling():
            self.task.cancel()
            self.task.uncancel()  # it is the same request, delivered again
        self.cancelled_idle = self._cancel_again = False

    def _after_job(self) -> None:
        # A tearDown that cancels all_tasks() and waits for them would wait for this one for ever.
        private_apis.unlist_task(self.task)
        while self._own_cancels:
            self._own_cancels -= 1
            self.task.uncancel()


class AsyncioBackgroundTask(BackgroundTask):
    """A `BackgroundTask` on asyncio and uvloop."""

    # A loop holds a task only weakly once that waits.
    _running: set["AsyncioBackgroundTask"] = set()

    def __init__(self, loop: asyncio.AbstractEventLoop, start: Start, name: str) -> None:
        self.task = loop.create_task(self._run(start, name), name=name)

    async def _run(self, start: Start, name: str) -> None:
        self._running.add(self)
        try:
            await (start() if callable(start) else start)
        except Interrupted:
            pass  # the deadline reports where it was blocked
        except (Exception, SystemExit) as error:
            report_or_print(error, f"the task {name!r}" + started_by(contextvars.copy_context()))
        finally:
            self._running.discard(self)

    async def wait(self) -> None:
        if not self.task.done():
            finished = Event()
            self.task.add_done_callback(lambda _: finished.set(), context=contextvars.Context())
            await finished.wait()

    def cancel(self) -> None:
        self.task.cancel()
