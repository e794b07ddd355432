"""Fixtures that outlive a test, or that live on another loop than the test's.

Each async one has a task and a context of its own on a shared loop. What it sets in that context
is copied to pytest's, from which every later fixture and test starts.
"""

import asyncio
import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import TYPE_CHECKING, Any

import pytest

from asynctest_kit.backends.asyncio.private_apis import remember_current_loop
from asynctest_kit.core.running_test import Owner, owner
from asynctest_kit.introspection.references import ids_held_by
from asynctest_kit.pytest_plugin import inspecting, outcomes, private_apis
from asynctest_kit.pytest_plugin.fixture_calls import StepRunner, Steps
from asynctest_kit.pytest_plugin.item_run import ItemRun
from asynctest_kit.pytest_plugin.plan import Place
from asynctest_kit.pytest_plugin.private_apis import FixtureDef

if TYPE_CHECKING:
    from asynctest_kit.checks.leaks import Leak

__tracebackhide__ = True


class WideFixtures:
    """The wide fixtures of one pytest run that the kit has set up."""

    def __init__(self) -> None:
        #: For each that is on a loop, the identity of its `Place`.
        self._places: dict[FixtureDef, Hashable] = {}
        #: Those that were set up inside a test, whose variables have reached only that test.
        self._unpublished: list[_Variables] = []
        self._suspects: dict[FixtureDef, list[Leak]] = {}

    def prepare(self, run: ItemRun) -> None:
        """Before a test, tear down its fixtures that are on the wrong loop. pytest remakes them."""
        for fixture in run.plan.loop_fixtures:
            scope = run.plan.scope_of(fixture)
            if scope != run.plan.scope and fixture in run.plan.fixtures:
                run.strangers[fixture.argname] = scope
            is_kept = inspecting.is_wide(fixture, run.item) and private_apis.is_set_up(fixture)
            if is_kept and run.plan.place(scope).identity != self._places.get(fixture):
                private_apis.tear_down(fixture, run.item)

    def give_back(self, item: pytest.Item) -> None:
        """Before a test that another plugin runs, tear down its fixtures on the kit's loops."""
        for fixture in inspecting.fixtures_of(item) if self._places else ():
            if fixture in self._places and private_apis.is_set_up(fixture):
                private_apis.tear_down(fixture, item)

    def publish(self) -> None:
        """Between tests, copy to pytest's context the variables that it has not had yet."""
        while self._unpublished:
            self._unpublished.pop(0).publish()

    @property
    def is_in_use(self) -> bool:
        """Whether a fixture lives on a shared loop now."""
        return bool(self._places)

    @contextlib.contextmanager
    def on_loop(self, run: ItemRun, fixture: FixtureDef) -> Iterator[Steps]:
        """Host a fixture in a task of its own on its shared loop."""
        place = run.plan.place(run.plan.scope_of(fixture))
        if place.scope != run.plan.scope:
            run.strangers[fixture.argname] = place.scope
        variables = _Variables()
        scope = place.shared_loop().inner_scope(place.options, variables.context)
        self._places[fixture] = place.identity

        def tear_down(what: str, step: Callable[[], Any]) -> Any:
            return outcomes.unwrapping(scope.run, what, step)

        def set_up(what: str, step: Callable[[], Any]) -> Any:
            results: list[object] = []
            try:
                tear_down(what, functools.partial(_keeping, results, step))
            except Exception as error:
                if not results:
                    raise
                run.late_errors.append(error)  # the fixture is sound, and must be torn down
            return results[0]

        try:
            with self._publishing(variables, run.supervisor is not None, set_up) as publishing:
                yield Steps(publishing, tear_down)
        finally:
            outcomes.unwrapping(scope.close)

    @contextlib.contextmanager
    def off_loop(self, run: ItemRun, place: Place | None) -> Iterator[Steps]:
        """Host a synchronous fixture. While it runs, the loop of `place` is the current one."""
        native = None if place is None else place.shared_loop().driver.loop.asyncio_loop

        def directly(what: str, step: Callable[[], Any]) -> Any:
            if native is None or native.is_closed():
                return step()
            restore = remember_current_loop()
            asyncio.set_event_loop(native)
            try:
                return step()
            finally:
                restore()

        if run.supervisor is None:
            yield Steps(directly, directly)
            return
        # The test's context and its leak check end before this fixture does.
        variables = _Variables()
        variables.context.run(owner.set, Owner())

        def apart(what: str, step: Callable[[], Any]) -> Any:
            return variables.context.run(directly, what, step)

        with self._publishing(variables, True, apart) as publishing:
            yield Steps(publishing, apart)

    @contextlib.contextmanager
    def _publishing(
        self, variables: "_Variables", in_test: bool, set_up: StepRunner
    ) -> Iterator[StepRunner]:
        def publishing(what: str, step: Callable[[], Any]) -> Any:
            result = set_up(what, step)
            variables.publish()
            if in_test:
                self._unpublished.append(variables)
            return result

        try:
            yield publishing
        finally:
            variables.withdraw()

    def hand_over_leaks(
        self, item: pytest.Item, fixtures: list[FixtureDef], leaks: "list[Leak]"
    ) -> "list[Leak]":
        """Return the leaks that no wide fixture holds. Judge the rest after their fixtures."""
        stop_at = asyncio.AbstractEventLoop, pytest.FixtureRequest, pytest.Config, pytest.Item
        for fixture in fixtures:
            if leaks and inspecting.is_wide(fixture, item):
                held = ids_held_by([private_apis.value_of(fixture)], stop_at)
                own = [each.of_test(item.nodeid) for each in leaks if id(each.thing) in held]
                self._suspects.setdefault(fixture, []).extend(own)
                leaks = [each for each in leaks if id(each.thing) not in held]
        return leaks

    def after_teardown(self, fixture: FixtureDef) -> None:
        """Forget `fixture`, and raise if it has left what tests handed over to it."""
        self._places.pop(fixture, None)
        if left := [each for each in self._suspects.pop(fixture, ()) if each.is_still_there()]:
            from asynctest_kit.checks.leaks import leak_report

            raise leak_report(left, f"When the fixture {fixture.argname} ended, tests had left:")


def _keeping(results: list[object], step: Callable[[], Any]) -> Any:
    """Run `step`, and add its result to `results` once it has one."""
    if not asyncio.iscoroutine(result := step()):
        return results.append(result)

    async def wait() -> None:
        results.append(await result)

    return wait()


class _Variables:
    """A copy of the current context, whose changes can be made in other contexts too."""

    def __init__(self) -> None:
        self._before, self.context = contextvars.copy_context(), contextvars.copy_context()
        self._tokens: list[contextvars.Token[Any]] = []

    def publish(self) -> None:
        """Make the changes in the current context."""
        for variable, value in self.context.items():
            if variable is not owner and self._before.get(variable, self) is not value:
                self._tokens.append(variable.set(value))

    def withdraw(self) -> None:
        """Take them back, for good."""
        self._before = self.context
        while self._tokens:
            token = self._tokens.pop()
            with contextlib.suppress(ValueError):  # it was made in a test's context, which is gone
                token.var.reset(token)
