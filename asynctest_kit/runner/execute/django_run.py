"""Do for a Django project what `manage.py test` does. A run without Django never imports it."""

import importlib.util
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import TYPE_CHECKING

from asynctest_kit.patches.replacing import replace, shadow, undo_all
from asynctest_kit.runner.collect.items import Item
from asynctest_kit.runner.core.invocation import Invocation

if TYPE_CHECKING:
    from asynctest_kit.frameworks.django.databases import TestDatabases

#: No query can be made before this module is imported.
_CONNECTION_MODULE = "django.db.backends.base.base"


class _AfterImport:
    """An entry of sys.meta_path that calls `then` with a module once that has been imported."""

    def __init__(self, name: str, then: Callable[[ModuleType], None]) -> None:
        self._name, self._then = name, then
        sys.meta_path.insert(0, self)

    def remove(self) -> None:
        with suppress(ValueError):
            sys.meta_path.remove(self)

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name != self._name:
            return None
        self.remove()
        spec = importlib.util.find_spec(name)
        if spec is not None and (loader := spec.loader) is not None:

            def exec_module(module: ModuleType) -> None:
                undo()
                loader.exec_module(module)
                self._then(module)

            undo = shadow(loader, "exec_module", exec_module)
        return spec


class DjangoRun:
    """Django's part in the run of one process. `worker` is its number under -j, or 0."""

    def __init__(self, invocation: Invocation, worker: int) -> None:
        self._options = options = invocation.options
        self._arguments = options.keepdb, worker, invocation.returns
        self._returns = invocation.returns
        self._databases: TestDatabases | None = None
        self._undo: list[Callable[[], None]] = []

    def before_loading(self) -> None:
        """Set Django up if the environment names its settings, and guard the real databases."""
        if self._options.no_django:
            return
        if module := sys.modules.get(_CONNECTION_MODULE):
            self._guard(module)
        else:
            self._undo.append(_AfterImport(_CONNECTION_MODULE, self._guard).remove)
        if os.environ.get("DJANGO_SETTINGS_MODULE") and importlib.util.find_spec("django"):
            if not _is_set_up():
                importlib.import_module("django").setup()
            self._test_databases().set_up_environment()

    def _guard(self, module: ModuleType) -> None:
        """Have each query checked first. Django is half imported, so nothing more is imported."""
        ensure_connection = module.BaseDatabaseWrapper.ensure_connection

        def guarded(connection: object) -> None:
            if _is_set_up():
                self._test_databases().check(connection)
            ensure_connection(connection)

        undo = replace(module.BaseDatabaseWrapper, "ensure_connection", guarded)
        if self._returns:  # otherwise it stays, for threads that outlive the tests
            self._undo.append(undo)

    def _test_databases(self) -> "TestDatabases":
        from asynctest_kit.frameworks.django.databases import TestDatabases

        self._databases = self._databases or TestDatabases(*self._arguments)
        return self._databases

    def before_tests(self, items: list[Item]) -> None:
        """Make the test databases, if the tests have brought Django in."""
        if not self._options.no_django and items and _is_set_up():
            databases = self._test_databases()
            databases.set_up_environment()
            databases.make_for(case for item in items for case in item.cases())

    def close(self) -> None:
        """Destroy the test databases. A second call does nothing."""
        try:
            if self._databases is not None:
                self._databases.close()
        finally:
            undo_all(self._undo)


def _is_set_up() -> bool:
    return bool(getattr(getattr(sys.modules.get("django.apps"), "apps", None), "ready", False))
