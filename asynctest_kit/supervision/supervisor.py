"""The supervisor, which watches over one test from before its set-up until its loop is at rest.

Invariants:
- Whatever goes wrong in the background is raised by the phase it happened in, or by `finish`.
- A phase that fails shows the background errors so far as notes, since one is often the cause.
- A phase that is cancelled raises nothing, so that the cleanup that closes a crashed task group
  can report the crash. If nothing does, `finish` raises CutShort: such a test never passes.
- One timeout is one failure: what the stopped code had no chance to tidy up is not reported.
- `finish` undoes every hook, whatever happens.
"""

import functools
import inspect
import unittest
from collections.abc import Awaitable, Callable
from itertools import filterfalse
from typing import TYPE_CHECKING, Any, TypeVar

from asynctest_kit.checks.error_hooks import ErrorHooks
from asynctest_kit.core.errors import (
    CutShort,
    DeadlineExceeded,
    LeftBehind,
    NeverAwaited,
    failure_types,
    is_cancellation,
    is_ctrl_c,
    refuse_undriven,
    skip_in,
)
from asynctest_kit.core.interfaces import Undo
from asynctest_kit.core.lost_errors import Expectation
from asynctest_kit.core.running_test import RunningTest, owner, running_tests
from asynctest_kit.introspection.code_origin import (
    Origin,
    add_note,
    hide_kit_frames,
    origin,
    test_entry_points,
)
from asynctest_kit.introspection.stacks import traceback_stack
from asynctest_kit.patches.replacing import undo_all
from asynctest_kit.settings import Options
from asynctest_kit.supervision import explaining, shutdown
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.leftovers import Leftovers, Sharing

if TYPE_CHECKING:
    from asynctest_kit.checks.leaks import Leak
    from asynctest_kit.supervision.resources import Resources

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

T = TypeVar("T")

_LOOP_IS_STOPPED = (
    "Synchronous test code runs while the loop is stopped. Make this call from an `async def`, "
    "or, if it is a cleanup, add it with addAsyncCleanup."
)

_supervisors: list["Supervisor"] = []


class Supervisor:
    """The watch over the test that `driver` runs. Only if it `owns_loop` is the loop closed after.

    `sharing` is given on a loop that other tests use too.
    """

    #: The front end's words for a first lost error and a first timeout.
    advice = explaining.Advice()
    #: Set by a front end that knows of wider owners: it takes the leaks that are theirs to close.
    hand_over_leaks: "Callable[[list[Leak]], list[Leak]] | None" = None
    #: Is told of each error that fails the test.
    on_failure: Callable[[BaseException], object] | None = None
    failed = skipped = False
    #: The cancellation that ended a phase, until an error explains it.
    cut_short: BaseException | None = None
    was_cut_short = False
    _timed_out = False
    _resources: "Resources | None" = None
    _hooks: ErrorHooks | None = None

    def __init__(
        self,
        driver: Driver,
        options: Options,
        owns_loop: bool = True,
        sharing: Sharing | None = None,
    ) -> None:
        self.driver = driver
        self.options = options
        self.test = RunningTest(driver.loop, options, driver.mark)
        self.lost = self.test.lost
        #: Called, and awaited if need be, after the test's last cleanup, last added first.
        self.closers: list[Callable[[], object]] = []
        #: The checks that closers make, for a front end that can have their verdict sooner.
        self.early_checks: list[Callable[[], object]] = []
        #: What `finish` undoes at its very end, last added first.
        self.undo_at_end: list[Undo] = []
        self._owns_loop = owns_loop
        self._sharing = sharing
        self._watched = [] if sharing is None else sharing.watched
        self.leftovers = Leftovers(driver, owns_loop, sharing)
        self._undo: list[Undo] = []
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
            self.driver.call(owner.set, self.driver.mark)
        # Tornado gives a suite's own runs no limit, so there only a chosen one applies.
        guards_runs = self.driver.one_task or options.timeout is not None
        self._undo += loop.begin_test(
            bool(options.strict),
            self._guard_run if guards_runs else None,
            None if self._owns_loop or self.leftovers.live_on else self.leftovers.note_timer,
        )
        if options.virtual_time == "all":
            from asynctest_kit.clocks.process_time import follow
            from asynctest_kit.clocks.virtual import VirtualClock

            assert isinstance(loop.clock, VirtualClock)
            self._undo.append(follow(loop.clock))
        if options.strict:
            self._hook_errors()
        if options.check_leaks:
            self._undo.append(self.leftovers.watch_for_leaks())
        if options.max_block is not None:
            from asynctest_kit.checks.slow_steps import SlowStepCheck

            self._undo.append(loop.observe_steps(SlowStepCheck(options.max_block, self.lost.add)))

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

    @property
    def resources(self) -> "Resources":
        """The resources that last as long as this test's loop."""
        if self._sharing is not None:
            return self._sharing.resources
        if self._resources is None:
            from asynctest_kit.supervision.resources import Resources

            self._resources = Resources(self.driver.context)
        return self._resources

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
                if is_cancellation(error):
                    self.cut_short = self.cut_short or error
                    self.was_cut_short = True
                elif not self._follows_from_timeout(error):
                    raise
            finally:
                if self.lost.unmet:
                    self.lost.end_phase()
            if self.lost.pending:
                self.lost.raise_pending()
        except BaseException as error:
            self.explain(error)
            raise

    def _follows_from_timeout(self, error: BaseException) -> bool:
        if not self._timed_out:
            return False
        if isinstance(error, LeftBehind | NeverAwaited):
            return True
        if self.driver.gave_up and isinstance(error, DeadlineExceeded):
            return True  # it waits for what the abandoned task was to do
        # A task group or a cancel scope refuses to be left, as its own task has been abandoned.
        stack = traceback_stack(error.__traceback__) if self.driver.gave_up else ()
        by_library = bool(stack) and origin(stack[-1].filename) is Origin.LOOP
        return by_library and isinstance(error, RuntimeError | AssertionError)

    def explain(self, error: BaseException) -> None:
        """Add to an error that is about to be reported all that may have led to it."""
        # pytest's own exception for a skip derives from nothing of unittest's.
        self.skipped |= isinstance(error, unittest.SkipTest) or type(error).__name__ == "Skipped"
        if isinstance(error, tuple(failure_types)) and not isinstance(error, unittest.SkipTest):
            self.failed = True
            if self.on_failure is not None:
                self.on_failure(error)
            self._timed_out |= isinstance(error, DeadlineExceeded)
            self.lost.dismiss(error)
            if self._hooks is not None:
                self._hooks.sweep_failures()
            cancellation, self.cut_short = self.cut_short, None
            explaining.add_notes(error, self.test, cancellation)
            if (clock := self.driver.loop.clock) is not None and (note := clock._take_note()):
                add_note(error, f"\n{note}")
            explaining.advise(error, self.test, self.advice)
        hide_kit_frames(error)

    def forget_failures(self) -> None:
        """Start afresh, as for the next example of a property."""
        self.failed = self.was_cut_short = self._timed_out = False
        self.test.notes.clear()

    def sweep(self) -> None:
        """Record the failed futures and forgotten coroutines that are still referenced."""
        if self._hooks is not None:
            self._watched[:] = self._hooks.sweep(self.driver.loop)

    def judge_early(self) -> None:
        """Record what is certain before `finish`, given that no cleanup of the user's is left."""
        self.sweep()
        if not self.test.last_waits and self._resources is None:  # those run more of their code
            for check in self.early_checks:
                check()

    def raise_unreported(self) -> None:
        """Raise the lost errors so far, or CutShort if a cancellation is still unexplained."""
        self.lost.end_phase()
        if self._timed_out:
            self.lost.pending[:] = filterfalse(self._follows_from_timeout, self.lost.pending)
        self.lost.raise_pending()
        if (cancellation := self.cut_short) is not None and not self._timed_out:
            self.cut_short = None
            raise CutShort(
                "The test was cancelled before it finished, and not by its deadline. "
                "It may have awaited a cancelled task, or a scope around it was cancelled."
            ) from cancellation

    def finish(self, keep_tasks: bool = False) -> None:
        """Bring the loop to rest, and raise what is still unreported.

        `keep_tasks` is for shared set-up, whose task and whose children have more to do.
        """
        try:
            try:
                self._wind_down(keep_tasks)
            finally:
                self._uninstall()
            if self.lost.to_warn_of:
                explaining.warn_of_lost_errors(self.test)
            self.raise_unreported()
        except BaseException as error:
            self.explain(error)
            raise
        finally:
            self.test.notes = []
            undo_all(self.undo_at_end)

    def _wind_down(self, keep_tasks: bool) -> None:
        driver = self.driver
        try:
            self._run_all("The wait for work that the test left", self.test.last_waits)
            if self._resources is not None:
                self._run_all("Leaving a shared resource", self._resources.closers)
            self._run_all("The end of the test", self.closers)
            self.test.finishing = True
            if self.test.schedule is not None:
                self.test.schedule.end()
            if keep_tasks:
                shutdown.settle(driver)
            elif not driver.loop.closed:
                watches_threads = self.options.strict or self.options.check_leaks
                self.leftovers.end_tasks(self.test.threads if watches_threads else None)
        finally:
            if self._owns_loop:
                shutdown.close_loop(driver)
            elif not keep_tasks:
                self.leftovers.drop_timers()
        if (self._timed_out or driver.abandoned) and self.test.threads.alive():
            _limit_waits_at_exit()  # the code that was stopped may never release them
        self.sweep()
        is_judged = self.options.check_leaks and not keep_tasks and not self._timed_out
        if is_judged and (failure := self.leftovers.judge(self.hand_over_leaks)):
            self.lost.add(failure)

    def _run_all(self, what: str, steps: list[Callable[[], Any]]) -> None:
        while steps and not self.driver.loop.closed:
            try:
                self.call(what, steps.pop())
            except Exception as error:
                self.lost.add(error)


test_entry_points.update((Supervisor.phase.__code__, Supervisor.finish.__code__))


@functools.cache
def _limit_waits_at_exit() -> None:
    from asynctest_kit.exiting import limit_waits_at_exit

    limit_waits_at_exit()


def current_supervisor() -> Supervisor | None:
    """Return the supervisor of the kit test that is running, if one is."""
    innermost = _supervisors[-1:]
    return innermost[0] if innermost else None


def current_driver() -> Driver | None:
    """Return the driver of the kit test that is running, if one is."""
    supervisor = current_supervisor()
    return None if supervisor is None else supervisor.driver
