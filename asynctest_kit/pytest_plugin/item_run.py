"""One run of one pytest test under the kit's supervision.

Invariants:
- The supervision opens after the test's wider fixtures and, unless `Plan.opens_last`, before its
  own. So a wider fixture's tasks and context variables are not the test's.
- The test's own fixtures, its body and its finalizers share one context, and one task.
- The supervision ends in the test's last finalizer, or after the body if nothing is to come.
- A cancellation never reaches pytest, which would neither cache it nor go on tearing down.
"""

import contextvars
import functools
import inspect
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from asynctest_kit.core.errors import CutShort, as_one, is_cancellation
from asynctest_kit.introspection.code_origin import add_note
from asynctest_kit.patches.replacing import shadow
from asynctest_kit.pytest_plugin import inspecting, outcomes, private_apis
from asynctest_kit.pytest_plugin.peers.asyncio_plugin import is_default_policy
from asynctest_kit.pytest_plugin.plan import Plan
from asynctest_kit.pytest_plugin.private_apis import FixtureDef
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.explaining import Advice
from asynctest_kit.supervision.opening import OpenLoop, open_test
from asynctest_kit.supervision.supervisor import Supervisor

if TYPE_CHECKING:
    from asynctest_kit.checks.leaks import Leak
    from asynctest_kit.exploring.attempt import Attempt

__tracebackhide__ = True

ADVICE = Advice(
    lost_error=(
        "An error that nothing awaits or catches fails its test. If this one is meant to happen, "
        "take the fixture kit_test, and put the code in `with kit_test.expect_background_error("
        "TheError):`. For warnings in place of failures, use --kit-strict=warn."
    ),
    timeout=(
        "If the test only needs more time, use @pytest.mark.kit(timeout=30), --kit-timeout=30, "
        "or kit_timeout = 30 in pytest's configuration."
    ),
)

_FOUND_LATE = (
    "\npytest counts this as an error in teardown, since it was certain only once the fixtures "
    "were torn down. Its cause may be in the test's body."
)

# These run the teardown_method of a class, and its relatives.
_RUN_USERS_CODE = ("_pytest.python", "_pytest.unittest")


class ItemRun:
    """The run of `item`, from its set-up to its teardown. An `attempt` gives it a schedule."""

    supervisor: Supervisor | None = None
    #: As in `Supervisor`.
    hand_over_leaks: "Callable[[list[Leak]], list[Leak]] | None" = None
    _finished = False
    #: The body has ended well, and the last checks are waiting for the fixtures' teardown.
    _was_put_off = False

    def __init__(self, item: Any, plan: Plan, attempt: "Attempt | None" = None) -> None:
        self.item = item
        self.plan = plan
        self._attempt = attempt
        #: What went wrong in the background while a wider fixture was set up with success.
        self.late_errors: list[BaseException] = []
        #: The fixtures of this test that live on another loop, with that loop's scope.
        self.strangers: dict[str, str] = {}
        self._reported: list[BaseException] = []
        self._tears_down = self._suite_tears_down = "request" in private_apis.arguments_of(item)

    def set_up_wide(self) -> None:
        """Set up the fixtures that outlive the test."""
        request = private_apis.request_of(self.item)
        for fixture in self.plan.fixtures:
            if is_default_policy(fixture) and private_apis.is_set_up(fixture):
                # Every test has it, and pytest's search would be a twentieth of a short one.
                if fixture is private_apis.definitions_for(self.item, fixture.argname)[-1]:
                    self.item.funcargs[fixture.argname] = private_apis.value_of(fixture)
            elif inspecting.is_wide(fixture, self.item):
                request.getfixturevalue(fixture.argname)

    def set_up_own(self, fill_fixtures: Callable[[], None]) -> None:
        """Open the loop, and set up the rest of the fixtures."""
        if self.plan.opens_last and self._attempt is None:
            fill_fixtures()
            self.open()
        else:
            self._phase(self.open().driver.call, fill_fixtures)

    def note_fixture(self, fixture: FixtureDef) -> None:
        """Take note of one of the test's own fixtures, which may have work to do after the body."""
        function = fixture.func
        yields = inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function)
        is_parameter = getattr(function, "__name__", "") == "get_direct_param_fixture_func"
        if yields or ("request" in fixture.argnames and not is_parameter):
            module = function.__module__ or ""
            self._tears_down = True
            self._suite_tears_down |= not module.startswith("_pytest.") or module in _RUN_USERS_CODE

    def open(self) -> Supervisor:
        """Return the test's supervisor. The first call opens it."""
        if self.supervisor is None:
            place = self.plan.place(self.plan.scope)
        if self.supervisor is not None:  # a fixture that the place depends on may have opened it
            return self.supervisor
        item, options = self.item, self.plan.options
        if (attempt := self._attempt) is not None:
            options = options._replace(virtual_time="all")
            supervisor, _ = open_test(item.nodeid, options, lambda: OpenLoop(attempt.new_loop()))
        elif place.scope == "function":
            supervisor, _ = open_test(item.nodeid, options, place.open_loop)
        else:
            context = contextvars.copy_context()
            supervisor = place.shared_loop().open_test(item.nodeid, options, context)
        self.supervisor = supervisor
        if "django.db" in sys.modules:
            from asynctest_kit.frameworks.django import share_connections

            supervisor.undo_at_end.append(share_connections())
        add_finalizer = item.addfinalizer

        def add_watched(finalizer: Callable[[], object]) -> None:
            add_finalizer(functools.partial(self._finalize, finalizer))

        add_finalizer(shadow(item, "addfinalizer", add_watched))
        add_finalizer(functools.partial(self._without_repeats, self._finish_in_teardown))
        supervisor.hand_over_leaks = self.hand_over_leaks
        if attempt is not None:
            attempt.watch(supervisor)
        elif "xfail" not in self.plan.markers:
            supervisor.advice = ADVICE
        return supervisor

    def fixture_step(self, what: str, step: Callable[[], object]) -> Any:
        """Run the set-up of one of the test's own fixtures, and return the result."""
        supervisor = self.open()
        try:
            return outcomes.unwrapping(supervisor.call, what, step)
        except BaseException as error:
            if is_cancellation(error):
                supervisor.cut_short = error
                self._raise_cause_of_cancellation()
            raise

    def call(self, function: Callable[..., object], arguments: dict[str, object]) -> object:
        """Run the body, and raise all that is known by its end to have gone wrong."""
        supervisor, results = self.open(), []
        body = functools.partial(function, **arguments)

        def run() -> None:
            if not hasattr(function, "hypothesis"):
                return results.append(supervisor.call(self.item.name, body))
            from asynctest_kit.supervision.examples import checking_each_example

            with checking_each_example(function, supervisor):
                supervisor.call(self.item.name, body)

        self._phase(run)
        if supervisor.cut_short is not None:
            self._phase(self._raise_cause_of_cancellation)
        elif not self._tears_down:
            self._finish()
        elif not supervisor.driver.loop.closed:
            self._phase(shutdown.settle, supervisor.driver)
            if not self._suite_tears_down:  # or that may still take a task's error
                self._phase(supervisor.judge_early)
        self._was_put_off = not self._finished
        # pytest warns of a result, which the other plugins never let it see.
        return results[0] if results and not (self.plan.is_peers and self.plan.is_async) else None

    def raise_late_errors(self) -> None:
        """Raise `late_errors`."""
        errors, self.late_errors = self.late_errors, []
        if errors:
            raise as_one(errors, "Errors in the background of wider fixtures")

    def _raise_cause_of_cancellation(self) -> None:
        """The usual cause is a crash in a task group that a fixture holds open."""
        supervisor = self.open()
        cancellation = supervisor.cut_short
        supervisor.sweep()
        supervisor.raise_unreported()
        raise CutShort("The test was cancelled before it finished.") from cancellation

    def _phase(self, function: Callable[..., object], /, *args: Any) -> None:
        self._reporting(self.open().phase, outcomes.unwrapping, function, *args)

    def _reporting(self, function: Callable[..., object], /, *args: Any) -> None:
        try:
            outcomes.unwrapping(function, *args)
        except BaseException as error:
            if outcomes.is_failure(error):
                self._reported += outcomes.leaves(error)
            if self.strangers and isinstance(error, TimeoutError | RuntimeError):
                add_note(error, self._about_strangers())
            raise

    def _about_strangers(self) -> str:
        names = ", ".join(f"{name} (the {scope}'s loop)" for name, scope in self.strangers.items())
        return (
            f"\nThese fixtures live on another loop, which stands still during this test: {names}. "
            "If the test needs their tasks or connections, give it the same loop_scope."
        )

    def _finalize(self, finalizer: Callable[[], object]) -> None:
        if self._finished:
            finalizer()
        else:
            self._without_repeats(self._phase, self.open().driver.call, finalizer)

    def _finish(self) -> None:
        if not self._finished:
            self._finished = True
            self._reporting(self.open().finish)

    def _finish_in_teardown(self) -> None:
        try:
            self._finish()
        except Exception as error:
            if self._was_put_off and self._attempt is None:
                add_note(error, _FOUND_LATE)
            raise

    def _without_repeats(self, function: Callable[..., object], /, *args: Any) -> None:
        """A task group raises its crash again as it is left, after that has failed the test."""
        earlier = {id(each) for each in self._reported}
        try:
            function(*args)
        except Exception as error:
            errors = outcomes.leaves(error)
            if not earlier or not all(id(e) in earlier or isinstance(e, CutShort) for e in errors):
                raise
