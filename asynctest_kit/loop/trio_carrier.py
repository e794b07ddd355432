"""The task that runs a test's jobs on trio."""

import contextvars
import math

import trio

from asynctest_kit.loop.backend import TEST_TASK_NAME, Carrier, Loop
from asynctest_kit.loop.spawning import TrioSpawned


class TrioCarrier(Carrier):
    """Trio can't take a cancellation back, but it can shield code from one again.

    So the task lives in a cancelled scope behind a shield, and lowering the shield cancels a job.
    """

    def __init__(self, loop: Loop, context: contextvars.Context) -> None:
        super().__init__(loop)
        self._asleep = False
        self._shield = trio.CancelScope(shield=True)
        self.task = TrioSpawned(self._serve_shielded, TEST_TASK_NAME, context).task

    async def _serve_shielded(self) -> None:
        with trio.CancelScope(deadline=-math.inf), self._shield:
            await self._serve()

    def _cancel(self) -> None:
        self._shield.shield = False

    async def _sleep(self) -> None:
        self._asleep = True
        await trio.lowlevel.wait_task_rescheduled(self._on_cancel)

    def _on_cancel(self, raise_cancel: object) -> trio.lowlevel.Abort:
        self.cancelled_idle = True
        self._loop.stop()
        return trio.lowlevel.Abort.FAILED

    def _wake(self) -> None:
        if self._asleep:
            self._asleep = False
            trio.lowlevel.reschedule(self.task)

    def _before_job(self) -> None:
        self.cancelled_idle = False  # a cancelled scope stays cancelled, so the job will see it

    def _after_job(self) -> None:
        self._shield.shield = True
