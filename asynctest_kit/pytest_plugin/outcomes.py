"""pytest's skip, xfail, fail and exit, which are exceptions that a task group may wrap."""

import unittest
from collections.abc import Callable
from typing import Any, TypeVar

import pytest

from asynctest_kit.core.errors import CutShort, failure_types, is_cancellation, is_undriven

T = TypeVar("T")

__tracebackhide__ = True

_NO_FAILURE = (pytest.skip.Exception, pytest.xfail.Exception, unittest.SkipTest)
_OUTCOMES = (pytest.skip.Exception, pytest.fail.Exception)

failure_types.append(pytest.fail.Exception)


def leaves(error: BaseException) -> list[BaseException]:
    """Return the errors that `error` groups, or else `error` itself."""
    if isinstance(error, BaseExceptionGroup):
        return [leaf for each in error.exceptions for leaf in leaves(each)]
    return [error]


def unwrapping(function: Callable[..., T], /, *args: Any) -> T:
    """Call `function`. If it raises a group with pytest's outcomes, raise what pytest knows."""
    try:
        return function(*args)
    except BaseExceptionGroup as group:
        if (outcome := _outcome_of(group)) is None:
            raise
    raise outcome


def _outcome_of(group: BaseExceptionGroup[BaseException]) -> BaseException | None:
    errors = [each for each in leaves(group) if not is_cancellation(each)]
    for each in errors:
        if isinstance(each, pytest.exit.Exception | KeyboardInterrupt):
            return each
    if not any(isinstance(each, _OUTCOMES) for each in errors):
        return None
    if len(errors) == 1 or all(isinstance(each, _NO_FAILURE) for each in errors):
        return errors[0]
    # pytest would stop tearing fixtures down at a group that is not an Exception.
    failure = pytest.fail.Exception(f"{len(errors)} errors, which are shown above.")
    failure.__cause__ = group
    return failure


def is_failure(error: BaseException) -> bool:
    """Tell whether `error` makes a test red, unless that has an xfail marker."""
    return not isinstance(error, _NO_FAILURE)


def proves_nothing(error: BaseException) -> bool:
    """Tell whether `error` means that the test did not run, so that xfail can't have meant it."""
    return isinstance(error, CutShort) or is_undriven(error)
