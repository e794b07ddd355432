"""Everything the cases need that unittest, mock and testtools offer no public name for.

The hooks that `UnittestPhases` overrides belong here too, by nature. The tests in tests/cases
exercise each of them, so a release that moves one fails there.
"""

import contextlib
import copy
import functools
import inspect
import sys
import unittest
from collections.abc import Callable, Iterator
from typing import Any


def method_name(case: unittest.TestCase) -> str:
    """Return the name of the method that `case` runs."""
    return case._testMethodName


def cleanups(case: Any) -> list[tuple[Callable[..., object], tuple[Any, ...], dict[str, Any]]]:
    """Return the stack of cleanups, whose first entry runs last."""
    return case._cleanups  # type: ignore[no-any-return]


def phase_stand_ins(
    case: unittest.TestCase, set_up: Callable[..., None], body: Callable[..., None]
) -> dict[str, Callable[..., object]]:
    """Return attributes that replace the phases of `case`. `set_up` gets the name it replaces."""
    on_testtools = hasattr(case, "_get_test_method") and expects_failure(case)
    return {
        "_callSetUp": functools.partial(set_up, "_callSetUp"),
        "_callTestMethod": body,
        "_callTearDown": lambda: None,
        "_run_setup": functools.partial(set_up, "_run_setup"),
        "_run_test_method": testtools_expecting_failure(body) if on_testtools else body,
        "_run_teardown": lambda result: None,
    }


def state_before_a_run() -> dict[str, Any]:
    """Return the attributes of a TestCase that a run changes, as they are before one."""
    return {"_cleanups": [], "_outcome": None, "_subtest": None}


def run_last_for_class(cls: Any, work: Callable[[], object]) -> None:
    """Add a class cleanup that runs after all the others."""
    cls._class_cleanups.insert(0, (work, (), {}))


def stand_in_for_error(description: str) -> Any:
    """Return what a result takes in place of a test, for an error that belongs to none."""
    return vars(unittest.suite)["_ErrorHolder"](description)


def take_back_tear_down(case: unittest.TestCase, result: Any) -> bool:
    """Undo what `pytest --pdb` does to put `tearDown` off. Return whether it had done so."""
    if getattr(result, "_explicit_tearDown", None) is None or "tearDown" not in vars(case):
        return False
    vars(case)["tearDown"], result._explicit_tearDown = result._explicit_tearDown, None
    return True


def put_off_for_pytest(result: Any, tear_down: Callable[[], None]) -> None:
    """Have pytest call `tear_down` once its debugger has shown the failure."""
    result._explicit_tearDown = tear_down


def expects_failure(case: unittest.TestCase) -> bool:
    """Tell whether `case` or its method is marked with expectedFailure."""
    marked = (case, getattr(case, method_name(case), None))
    return any(getattr(each, "__unittest_expecting_failure__", False) for each in marked)


def count_as_expected(case: Any, expected: bool) -> None:
    """Decide whether the error that is about to be raised is the test's expected failure."""
    if case._outcome is not None:
        case._outcome.expecting_failure = expected


def testtools_expecting_failure(body: Callable[[], None]) -> Callable[[], None]:
    """Wrap `body` so that testtools reports its failure as expected."""
    return sys.modules["testtools.testcase"]._expectedFailure(body)  # type: ignore[no-any-return]


def own_patch_list(test: Any) -> Any:
    """Return a stand-in for `test` under a second name, as mock must see it.

    A mock.patch on the class adds itself to the list of an already patched test, once per name.
    """
    if not hasattr(test, "patchings"):
        return test

    def call(*args: Any, **kwargs: Any) -> Any:
        return test(*args, **kwargs)

    async def call_async(*args: Any, **kwargs: Any) -> Any:
        return await test(*args, **kwargs)

    stand_in = functools.wraps(test)(call_async if inspect.iscoroutinefunction(test) else call)
    vars(stand_in)["patchings"] = []
    return stand_in


def _dict_patches(function: Any) -> Iterator[Any]:
    while hasattr(function, "__wrapped__"):
        if inspect.isfunction(function) and function.__code__.co_qualname.startswith(
            "_patch_dict."
        ):
            yield inspect.getclosurevars(function).nonlocals["self"]
        function = function.__wrapped__


def call_with_lasting_patches(
    function: Any, stack: contextlib.ExitStack, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """Call `function`. If it is a generator under mock.patch, keep the patches until `stack` ends.

    mock would undo them as soon as the generator is made, before its first line has run.
    """
    if not hasattr(function, "__wrapped__") or not inspect.isgeneratorfunction(
        inspect.unwrap(function)
    ):
        return function(*args, **kwargs)
    for patch in _dict_patches(function):
        stack.enter_context(copy.copy(patch))  # the original is applied and undone inside it
    if not (patchings := getattr(function, "patchings", None)):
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
