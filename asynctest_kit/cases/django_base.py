"""What a kit case needs when one of Django's test cases is among its bases, in either order."""

# mypy: disable-error-code="import-untyped"

import contextlib
import pickle
import sys
import unittest
import warnings
from typing import Any

from asgiref.sync import AsyncToSync
from django.db import connections
from django.test import SimpleTestCase, TestCase, TransactionTestCase
from django.test.testcases import connections_support_transactions

from asynctest_kit.cases import private_apis
from asynctest_kit.cases.unittest_phases import lasting_state
from asynctest_kit.frameworks.django.connections import share
from asynctest_kit.frameworks.django.databases import is_test_database

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_REMEDY = (
    "Run the tests with `python -m kit.testing`, `manage.py test`, or pytest with pytest-django, "
    "which make test databases."
)


def fit(cls: type) -> None:
    """Put `DjangoCase` first among the bases of `cls`, if it has a Django base."""
    if issubclass(cls, SimpleTestCase) and not issubclass(cls, DjangoCase):
        cls.__bases__ = (DjangoCase, *cls.__bases__)


class DjangoCase(unittest.TestCase):
    """The base that makes the kit's and Django's work together."""

    @classmethod
    def setUpClass(cls) -> None:
        """Check the databases, and keep every thread in the class's transaction."""
        if issubclass(cls, TransactionTestCase):
            _check_databases(cls)
        cls.addClassCleanup(share())
        super().setUpClass()

    def __call__(self: Any, result: Any = None) -> Any:
        """Run the test, between Django's set-up and its rollback or flush."""
        for case in (variants := self._kit_variants()):
            if not getattr(result, "shouldStop", False):
                case(result)
        if not variants:
            self._kit_set_up_class(result)
            super().__call__(result)

    def _kit_set_up_class(self: Any, result: object) -> None:
        """Run `asyncSetUpClass` now, or the first test's rollback would undo what it writes."""
        method = getattr(self, private_apis.method_name(self))
        if any(getattr(each, "__unittest_skip__", False) for each in (self, method)):
            return
        self._kit_result = result
        with contextlib.suppress(Exception):  # the test meets the error again, and reports it
            if (options := self._kit_options()).loop_scope != "test":
                self._kit_class_scope(self._kit_backend(options))
        self._kit_result = None

    def run(self, result: Any = None) -> Any:
        """Run the test on the kit's loop."""
        self._kit_unwrap()
        return super().run(result)

    def _callSetUp(self) -> None:
        self._kit_unwrap()  # Django's debug() does not call run()
        super()._callSetUp()  # type: ignore[misc]

    def _callTestMethod(self, method: Any) -> None:
        super()._callTestMethod(method.awaitable if isinstance(method, AsyncToSync) else method)  # type: ignore[misc]

    def _kit_unwrap(self) -> None:
        """Take off the wrapper with which Django would run an async test on a loop of its own."""
        name, own = private_apis.method_name(self), vars(self)
        if isinstance(own.get(name), AsyncToSync):
            method = own.pop(name).awaitable
            if getattr(self, name, None) != method:
                own[name] = method

    def _fixture_teardown(self) -> None:
        if not isinstance(self, TestCase):  # a setUpClass may not have called its parent's
            _check_databases(type(self))
        super()._fixture_teardown()  # type: ignore[misc]

    def __getstate__(self) -> object:
        """Leave out what can't be pickled, as Django's parallel runner sends failed subtests."""
        state = lasting_state(vars(self))
        return {name: value for name, value in state.items() if _can_pickle(value)}


def _can_pickle(value: object) -> bool:
    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return False
    return True


def _check_databases(cls: Any) -> None:
    named = [alias for alias in connections if cls.databases == "__all__" or alias in cls.databases]
    for connection in (connections[alias] for alias in named):
        if connection.settings_dict["TEST"]["MIRROR"] or is_test_database(connection):
            continue
        real = f"{str(connection.settings_dict['NAME'])!r}, which is not a test database"
        if not (issubclass(cls, TestCase) and connections_support_transactions(named)):
            raise RuntimeError(f"{cls.__name__} would empty {real}. {_REMEDY}")
        warnings.warn_explicit(
            f"{cls.__name__} runs on {real}. What it writes is rolled back. {_REMEDY}",
            RuntimeWarning,
            getattr(sys.modules.get(cls.__module__), "__file__", None) or cls.__module__,
            0,
        )
