"""Explore a pytest test: run it under many schedules, and report those runs as one test.

The runs take place in the test's set-up, after its wider fixtures. So pytest's markers, timing and
capture apply once, and a test that can't be explored goes on as usual. The call raises the result.
"""

import contextlib
import functools
import unittest
from collections.abc import Callable
from typing import Any

import pytest

from asynctest_kit.exploring.attempt import Attempt
from asynctest_kit.exploring.explorer import HYPOTHESIS, Subject, explore
from asynctest_kit.patches.replacing import shadow
from asynctest_kit.pytest_plugin import inspecting, outcomes, private_apis
from asynctest_kit.pytest_plugin.item_run import ItemRun
from asynctest_kit.pytest_plugin.plan import BACKEND_PARAMETER, Plan
from asynctest_kit.schedules.tokens import hash_of_test, parse_token

__tracebackhide__ = True

#: Makes the runs of a test, and gives the hooks each one as it begins.
NewRun = Callable[[Attempt], ItemRun]


class Exploration:
    """The exploration of `item`. `set_up` and `call` are its own methods of those names."""

    def __init__(
        self,
        item: Any,
        plan: Plan,
        new_run: NewRun,
        set_up: Callable[[], None],
        call: Callable[[], None],
    ) -> None:
        self._item, self._plan, self._new_run = item, plan, new_run
        self._set_up, self._call = set_up, call
        self._failure: BaseException | None = None
        #: The output of the last run that failed, or else of the first.
        self._output: dict[str, str] | None = None

    def run(self) -> bool:
        """Run the schedules. False means that the test must now run plainly."""
        item = self._item
        self._report("setup", private_apis.take_output(item.config))
        try:
            is_done = explore(_subject(item, self._plan), self._run_once)
        except unittest.SkipTest as skip:
            raise (skip.__cause__ or skip) from None
        except BaseException as error:
            # Only the test's own failures have notes.
            if isinstance(error, KeyboardInterrupt) or not hasattr(error, "__notes__"):
                raise
            is_done, self._failure = True, error
        if is_done:
            self._report("call", self._output or {})
        elif self._output is not None:
            private_apis.start_afresh(item)
        return is_done

    def raise_failure(self) -> None:
        """Stand in for the call of the test."""
        if (failure := self._failure) is not None:
            self._failure = None
            raise failure

    def _report(self, when: str, output: dict[str, str]) -> None:
        for name, text in output.items():
            self._item.add_report_section(when, name, text)

    def _run_once(self, attempt: Attempt) -> list[BaseException]:
        item, errors = self._item, list[BaseException]()
        finalizers: list[Callable[[], object]] = []
        properties = list(item.user_properties)
        private_apis.start_afresh(item)
        undo = shadow(item, "addfinalizer", finalizers.append)
        run = self._new_run(attempt)

        def phase(function: Callable[..., object], *args: object) -> bool:
            try:
                outcomes.unwrapping(function, *args)
            except (KeyboardInterrupt, pytest.exit.Exception):
                raise
            except BaseException as error:
                errors.append(error)
            return not errors

        try:
            is_set_up = phase(run.set_up_own, self._set_up)
            _make_report(item, "setup")
            if is_set_up:
                private_apis.clear_caplog(item.config)
                phase(self._call)
                _make_report(item, "call")
            phase(run.raise_late_errors)
        finally:
            while finalizers:
                phase(finalizers.pop())
            undo()
        failures = list(filter(outcomes.is_failure, errors))
        output = private_apis.take_output(item.config)
        if self._output is not None:
            item.user_properties[:] = properties
        if failures or self._output is None:
            self._output = output
        return failures or list(map(_as_skip, errors))


def _make_report(item: pytest.Item, when: Any) -> None:
    """Fixtures such as tmp_path read in their teardown what this hook has noted."""
    item.ihook.pytest_runtest_makereport(item=item, call=pytest.CallInfo.from_call(int, when))


def _as_skip(outcome: BaseException) -> unittest.SkipTest:
    skip = unittest.SkipTest(str(outcome))
    skip.__cause__ = outcome
    return skip


def _subject(item: Any, plan: Plan) -> Subject:
    name, options = _name_of(item), plan.options
    siblings: list[str] = []
    if "replay" in plan.marked:
        # A marker on a class, on a module or with parameters gives several tests its tokens.
        module = item.getparent(pytest.Module)
        siblings += (_name_of(each) for each in item.session.items if module in each.listchain())
        siblings += dir(item.module) + dir(item.cls)
    elif options.replay:
        with contextlib.suppress(ValueError):  # the explorer reports a malformed one
            tokens = map(functools.partial(parse_token, source="replay"), options.replay)
            own = [token.test_hash == hash_of_test(name) for token in tokens]
            kept = (each for each, is_own in zip(options.replay, own, strict=True) if is_own)
            options = options._replace(replay=tuple(kept))
    insists, backend = "explore" in plan.marked, plan.backend()[0]
    return Subject(item.nodeid, name, backend, options, insists, _obstacle(item, plan), siblings)


def _name_of(item: pytest.Item) -> str:
    if (backend := inspecting.parameters_of(item).get(BACKEND_PARAMETER)) is None:
        return item.name
    return item.name.removesuffix(f"[{backend}]").replace(f"-{backend}]", "]")


def _obstacle(item: Any, plan: Plan) -> str:
    if hasattr(item.obj, "hypothesis"):
        return HYPOTHESIS
    if "subtests" in item.fixturenames:
        return "pytest would report its subtests in each run. Use parametrize instead"
    if plan.is_borrowed or plan.backend()[1].keys() - {"debug"}:
        return "each schedule needs the kit's own loop, and this suite makes its loops itself"
    own = [each for each in plan.loop_fixtures if not inspecting.is_wide(each, item)]
    if plan.scope == "function" and all(plan.scope_of(each) == "function" for each in own):
        return ""
    names = [each.argname for each in plan.loop_fixtures if plan.scope_of(each) != "function"]
    sharer = f"the fixture {names[0]}" if names else f"its {plan.scope}"
    return (
        f"each schedule needs a fresh loop, and it shares one with {sharer}. If the test can do "
        'with a loop of its own, give its kit marker loop_scope="test"'
    )
