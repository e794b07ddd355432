"""The flat list of tests that loading produces."""

import unittest
from collections.abc import Iterator
from types import TracebackType
from typing import Any, NamedTuple, TypeGuard

from asynctest_kit.runner.core.private_apis import Test, is_loader_stand_in

_MACHINERY = ("asynctest_kit.runner", "importlib", "_frozen_importlib", "unittest")


class Item(NamedTuple):
    """A test, or a suite that has a run() of its own and therefore stays whole."""

    test: Test
    #: The file of the module that it was loaded from, if it was loaded from one.
    source: str | None

    def cases(self) -> list[Any]:
        """Return the test, or the tests of the suite."""
        is_suite = isinstance(self.test, unittest.BaseTestSuite)
        return list(_leaves(self.test, keep_custom=False)) if is_suite else [self.test]

    def ids(self) -> list[str]:
        """Return the id of each test."""
        return [case.id() if hasattr(case, "id") else str(case) for case in self.cases()]

    @property
    def is_load_problem(self) -> bool:
        """Whether it stands for tests that could not be loaded. No selection may hide it."""
        return isinstance(self.test, Unloadable) or is_loader_stand_in(self.test)


def is_case_class(value: object) -> TypeGuard[type[unittest.TestCase]]:
    """Tell whether `value` is a subclass of TestCase."""
    return isinstance(value, type) and issubclass(value, unittest.TestCase)


def flatten(test: Test, source: str | None) -> list[Item]:
    """Return the items of a suite, in order."""
    return [Item(leaf, source) for leaf in _leaves(test, keep_custom=True)]


def _leaves(test: Any, keep_custom: bool) -> Iterator[Test]:
    kind = type(test)
    is_plain = issubclass(kind, unittest.TestSuite) and (
        kind.run is unittest.TestSuite.run and kind.__call__ is unittest.TestSuite.__call__
    )
    if is_plain or (not keep_custom and isinstance(test, unittest.BaseTestSuite)):
        for member in test:
            yield from _leaves(member, keep_custom)
    elif is_case_class(kind) and hasattr(kind, "_kit_variants"):
        yield from test._kit_variants() or [test]  # for a test that was set on its class later
    else:
        yield test


def user_error(
    error: BaseException,
) -> tuple[type[BaseException], BaseException, TracebackType | None]:
    """Return the exc_info of an error, with a traceback that starts in the user's code."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").startswith(_MACHINERY):
        frames = frames.tb_next
    return type(error), error, frames


class Unloadable(unittest.TestCase):
    """A test that reports a module which raised on import: an error, or a skip for SkipTest."""

    def __init__(self, name: str, error: BaseException) -> None:
        super().__init__()
        self._name = name
        self._error = error

    def id(self) -> str:
        return self._name

    def __str__(self) -> str:
        return f"import ({self._name})"

    def shortDescription(self) -> None:
        return None

    def run(self, result: Any = None) -> None:
        result.startTest(self)
        if isinstance(self._error, unittest.SkipTest):
            result.addSkip(self, str(self._error))
        else:
            result.addError(self, user_error(self._error))
        result.stopTest(self)
