"""Explore a unittest test: run copies of it under many schedules, and report them as one test.

The copies run while the real case is in its set-up, so that every runner's timing, output capture
and skip decorators apply. The real case then runs none of its own code, and only raises the result.
"""

import contextlib
import functools
import inspect
import unittest
from collections.abc import Iterator
from typing import Any

from asynctest_kit.cases import backend_variants, private_apis, run_end
from asynctest_kit.exploring.attempt import Attempt
from asynctest_kit.exploring.explorer import HYPOTHESIS, Subject, explore
from asynctest_kit.introspection.code_origin import add_note, hide_kit_frames

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


@contextlib.contextmanager
def exploring(case: Any, result: object) -> Iterator[None]:
    """In this block, running `case` explores it."""
    attributes = dict(vars(case))
    outcome: list[BaseException] = []

    def set_up(name: str, *args: object) -> None:
        run_end.show_tally_after_run(result)
        try:
            is_done = explore(_subject(case), functools.partial(_run_copy, case, attributes))
        except BaseException as error:
            hide_kit_frames(error)
            # Only the test's own failures have notes, and only they can be expected ones.
            if isinstance(error, KeyboardInterrupt) or not hasattr(error, "__notes__"):
                raise
            outcome.append(error)
        else:
            if not is_done:
                restore()
                getattr(case, name)(*args)

    def body(_: object = None) -> None:
        if outcome:
            raise outcome.pop()

    def restore() -> None:
        for name in stand_ins:
            vars(case).pop(name, None)

    stand_ins = private_apis.phase_stand_ins(case, set_up, body)
    vars(case).update(stand_ins)
    try:
        yield
    finally:
        restore()


def _subject(case: Any) -> Subject:
    options, method = case._kit_options(), private_apis.method_name(case)
    name = backend_variants.bare_name(method)
    obstacle = HYPOTHESIS if hasattr(getattr(case, method), "hypothesis") else ""
    siblings = dir(type(case)) if options.replay and "replay" in type(case)._kit_keywords else ()
    insists = "explore" in case._kit_keywords
    backend = case._kit_backend(options)
    return Subject(case.id(), name, backend, options, insists, obstacle, siblings)


def _run_copy(case: Any, attributes: dict[str, Any], attempt: Attempt) -> list[BaseException]:
    copy, outcomes = _fresh_copy(case, attributes), _Outcomes()
    copy._kit_attempt = attempt
    copy(outcomes)
    # testtools hands over only the text of an error.
    is_text = any(
        type(each).__module__.startswith("testtools.testresult") for each in outcomes.raised
    )
    return attempt.errors if is_text and attempt.errors else outcomes.raised


def _fresh_copy(case: Any, attributes: dict[str, Any]) -> Any:
    """Return a new instance, with whatever a loader or a fixture had given to `case`."""
    cls, name = type(case), private_apis.method_name(case)
    try:
        copy = cls(name)
    except TypeError:  # it needs more arguments
        copy = object.__new__(cls)
    own = vars(copy)
    for key, value in attributes.items():
        if key == name and hasattr(cls, name):
            continue  # a runner's wrapper, which calls the real case
        if inspect.ismethod(value) and value.__self__ is case:
            own[key] = value.__func__.__get__(copy)
        elif key not in own or not _is_as_made(own[key], value):
            own[key] = value
    own.update(private_apis.state_before_a_run())
    return copy


def _is_as_made(made: object, value: object) -> bool:
    if type(made) is not type(value):
        return False
    with contextlib.suppress(Exception):  # an array, say
        return type(made).__eq__ is object.__eq__ or bool(made == value)
    return False


class _Outcomes(unittest.TestResult):
    """A result that keeps the exceptions of one run."""

    def __init__(self) -> None:
        super().__init__()
        self.raised: list[BaseException] = []

    def addError(self, test: object, err: Any) -> None:
        self.raised.append(err[1])

    addFailure = addExpectedFailure = addError

    def addSubTest(self, test: Any, subtest: Any, err: Any) -> None:
        if err is not None:
            add_note(err[1], f"In the subtest {subtest.id().removeprefix(test.id()).strip()}.")
            self.raised.append(err[1])

    def addSkip(self, test: object, reason: str) -> None:
        if not hasattr(test, "test_case"):  # a subtest's skip leaves the rest to run
            self.raised.append(unittest.SkipTest(reason))
