"""The supervisor, which watches over one test from before its set-up until its loop is at rest.

Invariants:
- Whatever goes wrong in the background is raised by the phase it happened in, or by `finish`.
- A phase that fails shows the background errors so far as notes, since one is often the cause.
- A phase that is cancelled raises nothing, so that the cleanup that closes a crashed task group
  can report the crash. If nothing does, `finish` raises CutShort: such a test never passes.
- `finish` undoes every hook, whatever happens.
"""

import inspect
import unittest
import weakref
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

from asynctest_kit.checks.error_hooks import ErrorHooks
from asynctest_kit.core.errors import CutShort, is_cancellation, is_ctrl_c, refuse_undriven, skip_in
from asynctest_kit.core.interfaces import Timer, Undo
from asynctest_kit.core.lost_errors import Expectation
from asynctest_kit.core.running_test import Detail, RunningTest, owner, running_tests
from asynctest_kit.introspection.code_origin import (
    add_note,
    format_error,
    hide_kit_frames,
    test_entry_points,
)
from asynctest_kit.introspection.stacks import format_stack, traceback_stack
from asynctest_kit.introspection.tasks import Task, task_context
from asynctest_kit.patches.replacing import undo_all
from asynctest_kit.settings import Options
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.driver import Driver

if TYPE_CHECKING:
    from asynctest_kit.checks.leaks import LeakCheck

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

T = TypeVar("T")

_MAX_NOTES = 20
_LOOP_IS_STOPPED = (
    "Synchronous test code runs while the loop is stopped. Make this call from an `async def`, "
    "or, if it is a cleanup, add it with addAsyncCleanup."
)

_supervisors: list["Supervisor"] = []


class Supervisor:
    """The watch over the test that `driver` runs. Only if it `owns_loop` is the loop closed after.

    `watched` carries the futures that are pending on a shared loop from one test to the next.
    """

    failed = False
    #: The cancellation that ended a phase, until an error explains it.
    cut_short: BaseException | None = None
    was_cut_short = False
    _hooks: ErrorHooks | None = None
    _leaks: "LeakCheck | None" = None

    def __init__(
        self,
        driver: Driver,
        options: Options,
        owns_loop: bool = True,
        watched: list["weakref.ref[Any]"] | None = None,
    ) -> None:
        self.driver = driver
        self.options = options
        self.test = RunningTest(driver.loop, options)
        self.lost = self.test.lost
        #: What `finish` undoes at its very end, last added first.
        self.undo_at_end: list[Undo] = []
        self._owns_loop = owns_loop
        self._watched = [] if watched is None else watched
        self._undo: list[Undo] = []
        self._timers: list[Timer] = []
        self._mark = driver.mark
        running_tests.append(self.test)
        _supervisors.append(self)
        try:
            self._install()
        except BaseException:
            self._uninstall()
            raise

    def _install(self) -> None:
        loop, options = self.driver.loop, self.options
        if not self._owns_loop or options.check_leaks:
            self.driver.call(owner.set, self._mark)
        # Tornado gives a suite's own runs no limit, so there only a chosen one applies.
        guards_runs = self.driver.one_task or options.timeout is not None
        self._undo += loop.begin_test(
            options.strict,
            self._guard_run if guards_runs else None,
            None if self._owns_loop else self._note_timer,
        )
        if options.strict:
            self._hook_errors()
        if options.check_leaks:
            from asynctest_kit.checks.leaks import LeakCheck

            self._leaks = LeakCheck(self._mark)
            self._undo.append(self._leaks.close)
        if options.max_block is not None:
            from asynctest_kit.checks.slow_steps import SlowStepCheck

            self._undo.append(loop.observe_steps(SlowStepCheck(options.max_block, self.lost.add)))

    def _note_timer(self, timer: Timer) -> None:
        if owner.get(None) is self._mark:
            self._timers.append(timer)

    def _guard_run(self, run: Callable[[], None]) -> None:
        self.driver.run_for_user(run, self.timeout)

    def _hook_errors(self) -> ErrorHooks:
        if self._hooks is None:
            self._hooks = ErrorHooks(self.test, self._watched)
            self._undo.append(self._hooks.close)
        return self._hooks

    def _uninstall(self) -> None:
        running_tests.remove(self.test)
        _supervisors.remove(self)
        undo_all(self._undo)
        self._hooks = None

    @property
    def timeout(self) -> float:
        """The seconds that each wait gets unless its caller says otherwise."""
        return self.test.timeout

    def expect(self, kind: Any, match: Any) -> Expectation[Any]:
        """Return a block in which a background error of this kind must happen."""
        hooks = self._hook_errors()

        def look_for_more(expectation: Expectation[Any]) -> None:
            hooks.sweep_failures(expectation.matches)

        return Expectation(self.lost, look_for_more, kind, match)

    def call(self, what: str, function: Callable[[], object]) -> object:
        """Call `function` in the test's context, and wait for the result if it is awaitable."""
        try:
            result = self.driver.call(function)
        except RuntimeError as error:
            if error.args == ("no running event loop",):
                add_note(error, _LOOP_IS_STOPPED)
            raise
        if result is not None and inspect.isawaitable(result):
            result = self.wait_for(what, result)
        if result is not None:
            refuse_undriven(what, result)
        return result

    def wait_for(self, what: str, awaitable: Awaitable[T]) -> T:
        """Run the loop until `awaitable` ends in the test's task."""
        try:
            seconds = self.timeout
            if self.driver.loop.closed:
                self.driver.check_idle(what)
        except (ValueError, RuntimeError):
            if inspect.iscoroutine(awaitable):
                awaitable.close()  # or it would be reported too, as never awaited
            raise
        return self.driver.run(lambda: awaitable, timeout=seconds, what=what)

    def phase(self, function: Callable[..., object], /, *args: Any) -> None:
        """Run one phase of the test: set-up, the body, teardown or a cleanup."""
        try:
            try:
                function(*args)
            except BaseException as error:
                if is_ctrl_c(error) and not isinstance(error, KeyboardInterrupt):
                    raise KeyboardInterrupt from error
                if isinstance(error, BaseExceptionGroup) and (skip := skip_in(error)):
                    raise skip from None
                if not is_cancellation(error):
                    raise
                self.cut_short = self.cut_short or error
                self.was_cut_short = True
            finally:
                if self.lost.unmet:
                    self.lost.end_phase()
            if self.lost.pending:
                self.lost.raise_pending()
        except BaseException as error:
            self.explain(error)
            raise

    def explain(self, error: BaseException) -> None:
        """Add to an error that is about to be reported all that may have led to it."""
        if isinstance(error, Exception) and not isinstance(error, unittest.SkipTest):
            self.failed = True
            self.lost.dismiss(error)
            if self._hooks is not None:
                self._hooks.sweep_failures()
            if (cancellation := self.cut_short) is not None:
                self.cut_short = None
                if where := format_stack(traceback_stack(cancellation.__traceback__)):
                    add_note(error, f"\nBefore this, the test was cancelled here:\n{where}")
            notes: list[tuple[str, Detail]]
            notes = [("Also", each) for each in self.lost.take()]
            notes, self.test.notes = notes + self.test.notes, []
            for title, detail in notes[:_MAX_NOTES]:
                if detail is not error and (text := _render(detail)):
                    add_note(error, f"\n{title}:\n{text}")
            if len(notes) > _MAX_NOTES:
                add_note(error, f"\n... and {len(notes) - _MAX_NOTES} more")
        hide_kit_frames(error)

    def finish(self, keep_tasks: bool = False) -> None:
        """Bring the loop to rest, and raise what is still unreported."""
        try:
            try:
                self._wind_down(keep_tasks)
            finally:
                self._uninstall()
            self.lost.end_phase()
            self.lost.raise_pending()
            if (cancellation := self.cut_short) is not None:
                self.cut_short = None
                raise CutShort(
                    "The test was cancelled before it finished, and not by its deadline. "
                    "It may have awaited a cancelled task, or a scope around it was cancelled."
                ) from cancellation
        except BaseException as error:
            self.explain(error)
            raise
        finally:
            self.test.notes = []
            undo_all(self.undo_at_end)

    def _wind_down(self, keep_tasks: bool) -> None:
        driver, self.test.finishing = self.driver, True
        try:
            if keep_tasks:
                shutdown.settle(driver)
            elif not driver.loop.closed:
                driver.end_test_task()
                shutdown.settle(driver)
                if self._leaks is not None:
                    self._leaks.note_tasks(self._leftovers())
                shutdown.cancel_tasks(driver, self._leftovers)
                if self._watches_threads and shutdown.wait_for_threads(driver, self.test.threads):
                    shutdown.settle(driver)
                    shutdown.cancel_tasks(driver, self._leftovers)
        finally:
            if self._owns_loop:
                shutdown.close_loop(driver)
            elif not keep_tasks:
                driver.retired = True
                while self._timers:
                    self._timers.pop().cancel()
        if self._hooks is not None:
            self._watched[:] = self._hooks.sweep(driver.loop)
        if self._leaks is not None and not keep_tasks and (leak := self._leaks.failure()):
            self.lost.add(leak)

    @property
    def _watches_threads(self) -> bool:
        return self.options.strict or self.options.check_leaks

    def _leftovers(self) -> list[Task]:
        tasks = self.driver.loop.tasks()
        if self._owns_loop:
            return tasks
        contexts = zip(tasks, map(task_context, tasks), strict=True)
        return [task for task, held in contexts if held and held.get(owner) is self._mark]


test_entry_points.update((Supervisor.phase.__code__, Supervisor.finish.__code__))


def current_driver() -> Driver | None:
    """Return the driver of the kit test that is running, if one is."""
    innermost = _supervisors[-1:]
    return innermost[0].driver if innermost else None


def _render(detail: Detail) -> str:
    if isinstance(detail, BaseException):
        return format_error(detail)
    try:
        return detail if isinstance(detail, str) else detail()
    except Exception as error:  # it must not take the place of the test's own
        return f"(can't be shown: {error!r})"
