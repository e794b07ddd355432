"""The hooks through which the kit runs tests. They are registered once a test needs them."""

import contextlib
import functools
from collections.abc import Callable, Generator
from contextlib import AbstractContextManager, AsyncExitStack
from typing import TYPE_CHECKING, Any

import pytest

from asynctest_kit import settings
from asynctest_kit.backends.portable import running_backend
from asynctest_kit.patches.replacing import shadow
from asynctest_kit.pytest_plugin import (
    fixture_calls,
    inspecting,
    options,
    outcomes,
    private_apis,
    reports,
)
from asynctest_kit.pytest_plugin.fixture_calls import Steps
from asynctest_kit.pytest_plugin.item_run import ItemRun
from asynctest_kit.pytest_plugin.plan import BACKEND_PARAMETER, Plan
from asynctest_kit.pytest_plugin.private_apis import FixtureDef
from asynctest_kit.pytest_plugin.suite import Suite
from asynctest_kit.pytest_plugin.wide_fixtures import WideFixtures
from asynctest_kit.supervision.opening import asks_to_explore

if TYPE_CHECKING:
    from asynctest_kit.exploring.attempt import Attempt
    from asynctest_kit.pytest_plugin.explored_runs import Exploration

__tracebackhide__ = True

Wrapper = Generator[None, Any, Any]
Host = Callable[[], AbstractContextManager[Steps]]


class Hooks:
    """The plugin that runs the tests of `suite`."""

    #: The run of the test that pytest is at, if the kit has taken it.
    _run: ItemRun | None = None
    #: Set if that test has been explored, so that nothing of it is left to run.
    _exploration: "Exploration | None" = None

    def __init__(self, suite: Suite) -> None:
        self.suite = suite
        self._wide = WideFixtures()

    def add_backends(self, metafunc: pytest.Metafunc) -> None:
        """Make a test for each backend, where the options name several."""
        item = metafunc.definition
        is_marked = item.get_closest_marker("kit") is not None
        if not is_marked and len(settings.resolve({}).backends) == 1:
            return
        plan = Plan(self.suite, item)
        try:
            names = plan.backends if self.suite.takes(item) and plan.is_supervised else ()
        except (pytest.fail.Exception, ImportError):
            return  # the test's set-up reports it, and the module's other tests still run
        if len(names) > 1:
            # With a wider scope pytest groups the tests, so that a fixture is made once for each.
            scopes = (inspecting.loop_scope_for(each.scope, item) for each in plan.loop_fixtures)
            scope: Any = inspecting.widest("function", *scopes)
            metafunc.fixturenames.append(BACKEND_PARAMETER)
            metafunc.parametrize(BACKEND_PARAMETER, names, scope=scope)

    def exit_stack(self, request: pytest.FixtureRequest) -> AsyncExitStack | None:
        """Return a stack that unwinds in the test's task after `request`, if the kit has one."""
        if self._run is None:
            return None
        stack, supervisor = AsyncExitStack(), self._run.open()
        what = "Closing the test's clients and servers"
        request.addfinalizer(functools.partial(supervisor.call, what, stack.aclose))
        return stack

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> Wrapper:
        """Take the test, and stand between pytest and its `setup`."""
        self._wide.publish()
        self._run = self._exploration = None
        set_up = item.setup
        # --setup-plan runs no fixture, so there is nothing to supervise.
        if self.suite.takes(item) and not item.config.getoption("setupplan", False):
            if (run := self._begin(item, Plan(self.suite, item))).plan.is_supervised:
                set_up = functools.partial(self._set_up, run, _own_method(item, "setup"))
        elif inspecting.is_plain_function(item) and inspecting.is_async_test(item):
            set_up = functools.partial(self._leave_to_others, item, item.setup)
        undo = shadow(item, "setup", set_up)
        try:
            result = yield
        finally:
            undo()
        if self._run is not None:
            self._run.raise_late_errors()
        return result

    def _begin(self, item: pytest.Item, plan: Plan, attempt: "Attempt | None" = None) -> ItemRun:
        self._run = run = ItemRun(item, plan, attempt)
        run.hand_over_leaks = functools.partial(self._wide.hand_over_leaks, item, plan.fixtures)
        return run

    def _set_up(self, run: ItemRun, fill_fixtures: Callable[[], None]) -> None:
        is_asked = asks_to_explore(run.plan.options)
        self._wide.prepare(run)
        run.set_up_wide()
        if not (is_asked and self._explore(run, fill_fixtures)):
            run.set_up_own(fill_fixtures)

    def _explore(self, run: ItemRun, fill_fixtures: Callable[[], None]) -> bool:
        from asynctest_kit.pytest_plugin.explored_runs import Exploration

        item, plan = run.item, run.plan
        new_run = functools.partial(self._begin, item, plan)
        exploration = Exploration(item, plan, new_run, fill_fixtures, _own_method(item, "runtest"))
        try:
            self._exploration = exploration if exploration.run() else None
        finally:
            self._run = run
        return self._exploration is not None

    def _leave_to_others(self, item: pytest.Item, set_up: Callable[[], None]) -> None:
        self._wide.give_back(item)
        set_up()

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_fixture_setup(self, fixturedef: FixtureDef) -> Wrapper:
        """Stand in for a fixture that the kit runs, before another plugin can see it."""
        if self._run is None or (host := self._host_for(self._run, fixturedef)) is None:
            return (yield)
        function = fixturedef.func
        fixture_calls.set_function(fixturedef, fixture_calls.stand_in_for(fixturedef, host))
        try:
            return (yield)
        finally:
            fixture_calls.set_function(fixturedef, function)

    def _host_for(self, run: ItemRun, fixture: FixtureDef) -> Host | None:
        is_wide = inspecting.is_wide(fixture, run.item)
        if not is_wide:
            run.note_fixture(fixture)
        if self.suite.needs_loop(fixture):
            return functools.partial(self._host_with_loop, run, fixture)
        if is_wide and (run.supervisor is not None or run.plan.is_supervised):
            return functools.partial(self._host_without_loop, run, fixture)
        return None

    def _host_with_loop(self, run: ItemRun, fixture: FixtureDef) -> AbstractContextManager[Steps]:
        is_wide = inspecting.is_wide(fixture, run.item)
        if inspecting.is_async(fixture.func) and running_backend() is not None:
            # pytest keeps the error, which would then fail each test that uses this fixture.
            run.item.addfinalizer(functools.partial(private_apis.tear_down, fixture, run.item))
            raise RuntimeError(
                f"The async fixture {fixture.argname} can't be set up while the loop is running, "
                "so async code can't get it from request.getfixturevalue(). Take it as an "
                "argument, or ask for it in a synchronous fixture."
            )
        if is_wide or run.plan.scope_of(fixture) != run.plan.scope:
            return self._wide.on_loop(run, fixture)
        return contextlib.nullcontext(Steps(run.fixture_step, run.open().call))

    def _host_without_loop(
        self, run: ItemRun, fixture: FixtureDef
    ) -> AbstractContextManager[Steps]:
        plan, place = run.plan, None
        scope = inspecting.loop_scope_for(fixture.scope, run.item)
        # The other plugins open a loop later, so there such a fixture may be setting the policy.
        is_early = (
            plan.is_choosing or plan.is_borrowed or (plan.is_peers and not self._wide.is_in_use)
        )
        if not is_early and inspecting.widest(scope, plan.scope) == plan.scope:
            place = plan.place(plan.scope)
        return self._wide.off_loop(run, place)

    def pytest_fixture_post_finalizer(self, fixturedef: FixtureDef) -> None:
        """Judge what tests have left with a wide fixture."""
        self._wide.after_teardown(fixturedef)

    @pytest.hookimpl(wrapper=True, trylast=True)
    def pytest_runtest_call(self, item: pytest.Item) -> Wrapper:
        """Choose what the call runs. pytest-asyncio must not run a test that the kit has taken."""
        if (run := self._run) is None:
            return (yield)
        call = item.runtest if run.supervisor is None else _own_method(item, "runtest")
        if self._exploration is not None:
            call = self._exploration.raise_failure
        elif hasattr(getattr(item, "cls", None), "_kit_keywords"):  # one of the kit's test cases
            call = options.as_defaults(run.plan.marked)(call)
        undo = shadow(item, "runtest", call)
        try:
            result = yield
        finally:
            undo()
        run.raise_late_errors()
        return result

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_pyfunc_call(self, pyfuncitem: pytest.Function) -> Wrapper:
        """Stand in for the test's function, before another plugin can see that it is async."""
        if (run := self._run) is None or run.supervisor is None:
            return (yield)
        function = pyfuncitem.obj

        def stand_in(**arguments: object) -> object:
            pyfuncitem.obj = function
            return run.call(function, arguments)

        pyfuncitem.obj = functools.update_wrapper(stand_in, function, updated=())
        try:
            return (yield)
        finally:
            pyfuncitem.obj = function

    @pytest.hookimpl(wrapper=True, tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo[None]) -> Wrapper:
        """Show the user's frames, and let xfail excuse no test that never ran to its end."""
        run, error = self._run, call.excinfo and call.excinfo.value
        if call.when == "teardown":
            self._run = self._exploration = None
        if run is None or error is None or not outcomes.is_failure(error):
            return (yield)
        if run.plan.is_supervised:
            reports.show_users_frames(run.item, call)
        report = yield
        if hasattr(report, "wasxfail") and outcomes.proves_nothing(error):
            del report.wasxfail
            report.outcome = "failed"
        return report


def _own_method(item: pytest.Item, name: str) -> Callable[[], None]:
    """Return a method of `item` as it would be without pytest-asyncio."""
    if private_apis.is_pytest_asyncio_item(item):
        return functools.partial(getattr(pytest.Function, name), item)
    method: Callable[[], None] = getattr(item, name)
    return method
