"""The task that runs a test's jobs on asyncio and uvloop."""

import asyncio
import contextvars

from asynctest_kit.loop import private
from asynctest_kit.loop.backend import TEST_TASK_NAME, Carrier, Loop


class AsyncioCarrier(Carrier):
    """It takes back each cancellation of its own, so that the next job starts with none."""

    def __init__(
        self, loop: Loop, native: asyncio.AbstractEventLoop, context: contextvars.Context
    ) -> None:
        super().__init__(loop)
        self._native = native
        self._waiter: asyncio.Future[None] | None = None
        self._own_cancels = 0
        self._cancel_again = False
        self.task = native.create_task(self._serve(), name=TEST_TASK_NAME, context=context)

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
            self._cancel_again = self._cancel_again or not private.is_from_anyio(cancellation)
            self._loop.stop()
        self._waiter = None

    def _wake(self) -> None:
        if self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _before_job(self) -> None:
        private.list_task(self.task)
        if self._cancel_again and self.task.cancelling():
            self.task.cancel()
            self.task.uncancel()  # it is the same request, delivered again
        self.cancelled_idle = self._cancel_again = False

    def _after_job(self) -> None:
        # A tearDown that cancels all_tasks() and waits for them would wait for this one for ever.
        private.unlist_task(self.task)
        while self._own_cancels:
            self._own_cancels -= 1
            self.task.uncancel()
