"""Watch over one test, from before its set-up until its loop is at rest.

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
from asyncio import set_event_loop
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, TypeVar

from asynctest_kit.loop import private, winding_down
from asynctest_kit.loop.asyncio_loop import AsyncioLoop
from asynctest_kit.loop.backend import Timer
from asynctest_kit.loop.current import owner, running_tests
from asynctest_kit.loop.driver import Driver
from asynctest_kit.loop.errors import CutShort, is_cancellation, is_ctrl_c, refuse_undriven, skip_in
from asynctest_kit.loop.frames import add_note, format_error, hide_kit_frames, test_entry_points
from asynctest_kit.loop.lost_errors import Expectation, LostErrors
from asynctest_kit.loop.patching import undo_all
from asynctest_kit.loop.stacks import format_stack, traceback_stack
from asynctest_kit.loop.tasks import Task
from asynctest_kit.loop.threads import NewThreads
from asynctest_kit.loop.traps import Traps
from asynctest_kit.settings import Options, get_async_test_timeout

if TYPE_CHECKING:
    from asynctest_kit.loop.leaks import LeakCheck

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

T = TypeVar("T")

_MAX_NOTES = 20
_LOOP_IS_STOPPED = (
    "Synchronous test code runs while the loop is stopped. Make this call from an `async def`, "
    "or, if it is a cleanup, add it with addAsyncCleanup."
)

#: Something to show if the test fails. A function is called then, for text that is costly or grows.
Detail = BaseException | str | Callable[[], str]


class Supervisor:
    """Supervises the test that `driver` runs. Only if it `owns_loop` is the loop closed after.

    `watched` carries the futures that are pending on a shared loop from one test to the next.
    """

    traps: Traps | None = None
    failed = False
    #: The test is over, so what is cancelled now is cancelled by the kit.
    finishing = False
    #: The cancellation that ended a phase, until an error explains it.
    cut_short: BaseException | None = None
    was_cut_short = False
    #: The deadline from the decorator of the method that is running.
    own_timeout: float | None = None
    #: Set during an async body: it tells whether the test's task has no more work after it.
    nothing_follows: Callable[[], bool] | None = None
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
        self.lost = LostErrors(options.strict)
        self.notes: list[tuple[str, Detail]] = []
        #: The testtools details behind some of the notes.
        self.details: dict[str, Any] = {}
        self.threads = NewThreads()
        self._owns_loop = owns_loop
        self._watched = [] if watched is None else watched
        self._undo: list[Callable[[], object]] = []
        self._timers: list[Timer] = []
        self._mark = driver.mark
        running_tests.append(self)
        try:
            self._install()
        except BaseException:
            self._uninstall()
            raise

    def _install(self) -> None:
        loop, options = self.driver.loop, self.options
        if not self._owns_loop or options.check_leaks:
            self.driver.call(owner.set, self._mark)
        if isinstance(loop, AsyncioLoop):
            set_event_loop(loop.native)
            # Tornado gives a suite's own runs no limit, so there only a chosen one applies.
            if self.driver.one_task or options.timeout is not None:
                self._undo.append(loop.guard_runs(self._guard_run))
            if options.strict:
                loop.keep_errors_of_cancelled_tasks()
        if options.strict:
            self._set_traps()
        if options.check_leaks:
            from asynctest_kit.loop.leaks import LeakCheck

            self._leaks = LeakCheck(self._mark)
            self._undo.append(self._leaks.close)
        if options.max_block is not None:
            from asynctest_kit.loop.blocking import BlockCheck

            self._undo.append(loop.observe_steps(BlockCheck(options.max_block, self.lost.add)))
        if not self._owns_loop and isinstance(loop, AsyncioLoop):
            self._undo += loop.watch_timers(self._note_timer)

    def _note_timer(self, timer: Timer) -> None:
        if owner.get(None) is self._mark:
            self._timers.append(timer)

    def _guard_run(self, run: Callable[[], None]) -> None:
        self.driver.run_for_user(run, self.timeout)

    def _set_traps(self) -> Traps:
        if self.traps is None:
            self.traps = Traps(self.lost, self.threads, self._watched)
            self._undo.append(self.traps.close)
        return self.traps

    def _uninstall(self) -> None:
        running_tests.remove(self)
        undo_all(self._undo)
        self.traps = None

    @property
    def timeout(self) -> float:
        """The seconds that each wait gets unless its caller says otherwise."""
        return self.own_timeout or self.options.timeout or get_async_test_timeout()

    def expect(self, kind: Any, match: Any) -> Expectation[Any]:
        """Return a block in which a background error of this kind must happen."""
        traps = self._set_traps()

        def look_for_more(expectation: Expectation[Any]) -> None:
            traps.sweep_failures(expectation.matches)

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
        last = self.nothing_follows
        return self.driver.run(lambda: awaitable, timeout=seconds, what=what, is_last=last)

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
            if self.traps is not None:
                self.traps.sweep_failures()
            if (cancellation := self.cut_short) is not None:
                self.cut_short = None
                if where := format_stack(traceback_stack(cancellation.__traceback__)):
                    add_note(error, f"\nBefore this, the test was cancelled here:\n{where}")
            notes: list[tuple[str, Detail]]
            notes = [("Also", each) for each in self.lost.take()]
            notes, self.notes = notes + self.notes, []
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
            self.notes = []

    def _wind_down(self, keep_tasks: bool) -> None:
        driver, self.finishing = self.driver, True
        try:
            if keep_tasks:
                winding_down.settle(driver)
            elif not driver.loop.closed:
                driver.retire_carrier()
                winding_down.settle(driver)
                if self._leaks is not None:
                    self._leaks.note_tasks(self._leftovers())
                winding_down.cancel_tasks(driver, self._leftovers)
                if self._watches_threads and winding_down.wait_for_threads(driver, self.threads):
                    winding_down.settle(driver)
                    winding_down.cancel_tasks(driver, self._leftovers)
        finally:
            if self._owns_loop:
                winding_down.close_loop(driver)
            elif not keep_tasks:
                driver.retired = True
                while self._timers:
                    self._timers.pop().cancel()
        if self.traps is not None:
            self._watched[:] = self.traps.sweep(driver.loop)
        if self._leaks is not None and not keep_tasks and (leak := self._leaks.failure()):
            self.lost.add(leak)

    @property
    def _watches_threads(self) -> bool:
        return self.options.strict or self.options.check_leaks

    def _leftovers(self) -> list[Task]:
        tasks = self.driver.loop.tasks()
        if self._owns_loop:
            return tasks
        contexts = zip(tasks, map(private.task_context, tasks), strict=True)
        return [task for task, held in contexts if held and held.get(owner) is self._mark]


test_entry_points.update((Supervisor.phase.__code__, Supervisor.finish.__code__))


def _render(detail: Detail) -> str:
    if isinstance(detail, BaseException):
        return format_error(detail)
    try:
        return detail if isinstance(detail, str) else detail()
    except Exception as error:  # it must not take the place of the test's own
        return f"(can't be shown: {error!r})"
