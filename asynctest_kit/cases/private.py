"""Everything the cases need that unittest, mock and testtools offer no public name for.

The hooks that `Lifecycle` overrides belong here too, by nature. tests/cases/test_private.py pins
them all, so a release that moves one fails there first.
"""

import contextlib
import inspect
import sys
import unittest
from collections.abc import Callable
from typing import Any


def method_name(case: unittest.TestCase) -> str:
    """Return the name of the method that `case` runs."""
    return case._testMethodName


def cleanups(case: Any) -> list[tuple[Callable[..., object], tuple[Any, ...], dict[str, Any]]]:
    """Return the stack of cleanups, whose first entry runs last."""
    return case._cleanups  # type: ignore[no-any-return]


def expects_failure(case: unittest.TestCase) -> bool:
    """Tell whether `case` or its method is marked with expectedFailure."""
    marked = (case, getattr(case, method_name(case), None))
    return any(getattr(each, "__unittest_expecting_failure__", False) for each in marked)


def count_as_expected(case: Any) -> None:
    """Make the error that the last cleanup is about to raise the expected failure."""
    if case._outcome is not None:
        case._outcome.expecting_failure = True


def testtools_expecting_failure(body: Callable[[], None]) -> Callable[[], None]:
    """Wrap `body` so that testtools reports its failure as expected."""
    return sys.modules["testtools.testcase"]._expectedFailure(body)  # type: ignore[no-any-return]


def call_with_lasting_patches(
    function: Any, stack: contextlib.ExitStack, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Call `function`. If it is a generator under mock.patch, keep the patches until `stack` ends.

    mock would undo them as soon as the generator is made, before its first line has run.
    """
    patchings = getattr(function, "patchings", None)
    if not patchings or not inspect.isgeneratorfunction(inspect.unwrap(function)):
        return function(*args, **kwargs)
    default = sys.modules[type(patchings[0]).__module__].DEFAULT
    for patching in patchings:
        made = stack.enter_context(patching)
        if patching.attribute_name is not None:
            kwargs = {**kwargs, **made}
        elif patching.new is default:
            args = (*args, made)
    held, patchings[:] = patchings.copy(), []
    try:
        return function(*args, **kwargs)
    finally:
        patchings[:] = held
