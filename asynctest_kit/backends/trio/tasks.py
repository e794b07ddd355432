"""The kit's own tasks on trio: the test's task, and background tasks."""

import contextvars
import math
import signal
import weakref
from collections.abc import Iterator

import trio

from asynctest_kit.core.errors import is_ctrl_c
from asynctest_kit.core.interfaces import BackgroundTask, Loop, Start
from asynctest_kit.core.running_test import current_loop, report_or_print, started_by
from asynctest_kit.core.test_task import TEST_TASK_NAME, TestTask
from asynctest_kit.introspection.tasks import Task


class TrioTestTask(TestTask):
    """The `TestTask` on trio.

    Trio can't take a cancellation back, but it can shield code from one again. So the task
    lives in a cancelled scope behind a shield, and lowering the shield cancels a job.
    """

    def __init__(self, loop: Loop, context: contextvars.Context) -> None:
        super().__init__(loop.stop)
        self._asleep = False
        self._shield = trio.CancelScope(shield=True)
        self.task = TrioBackgroundTask(self._serve_shielded, TEST_TASK_NAME, context).task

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
        self._stop_loop()
        return trio.lowlevel.Abort.FAILED

    def _wake(self) -> None:
        if self._asleep:
            self._asleep = False
            trio.lowlevel.reschedule(self.task)

    def _before_job(self) -> None:
        self.cancelled_idle = False  # a cancelled scope stays cancelled, so the job will see it

    def _after_job(self) -> None:
        self._shield.shield = True


class TrioBackgroundTask(BackgroundTask):
    """A `BackgroundTask` on trio. It is a system task, so no exception may escape from it."""

    scopes: "weakref.WeakKeyDictionary[Task, trio.CancelScope]" = weakref.WeakKeyDictionary()

    def __init__(
        self,
        start: Start,
        name: str,
        context: contextvars.Context | None = None,
    ) -> None:
        self._finished = trio.Event()
        self._scope = trio.CancelScope()
        context = contextvars.copy_context() if context is None else context
        self.task = trio.lowlevel.spawn_system_task(
            self._run, start, name, name=name, context=context
        )
        self.scopes[self.task] = self._scope

    async def _run(self, start: Start, name: str) -> None:
        try:
            with self._scope:
                await (start() if callable(start) else start)
        except GeneratorExit:
            raise
        except BaseException as error:
            if is_ctrl_c(error):
                pass_on_ctrl_c()
            else:
                report_or_print(
                    error, f"the task {name!r}" + started_by(contextvars.copy_context())
                )
        finally:
            self.scopes.pop(self.task, None)
        self._finished.set()

    async def wait(self) -> None:
        await self._finished.wait()

    def cancel(self) -> None:
        self._scope.cancel()


def tasks_below(root: Task) -> Iterator[Task]:
    """Yield the tasks below `root`, apart from trio's own."""
    for nursery in root.child_nurseries:
        for task in nursery.child_tasks:
            if task.name != "<TrioToken.run_sync_soon task>":
                yield task
            yield from tasks_below(task)


def raise_ctrl_c() -> None:
    """Raise KeyboardInterrupt. It is for `Loop.post`."""
    raise KeyboardInterrupt


def pass_on_ctrl_c() -> None:
    """Take a KeyboardInterrupt that a task has caught, and can't let out, to the test."""
    if (loop := current_loop()) is not None and loop.name == "trio":
        loop.post(raise_ctrl_c)  # not by a signal, which a background job ignores
    else:
        signal.raise_signal(signal.SIGINT)  # trio's handler delivers it safely
