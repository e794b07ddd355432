"""Turn names, paths and scripts into items to run."""

import copy
import inspect
import os
import sys
import unittest
from collections.abc import Callable
from fnmatch import fnmatch
from types import ModuleType
from typing import Any

from asynctest_kit.runner.collect import discovery, names
from asynctest_kit.runner.collect.items import Item, Unloadable, flatten, is_case_class
from asynctest_kit.runner.collect.module_clashes import ModuleClashes
from asynctest_kit.runner.core.invocation import Sources
from asynctest_kit.runner.core.options import CannotRun, Options
from asynctest_kit.runner.core.records import Subject


def _all_suite(module: ModuleType) -> Any:
    """Return the module's `all`, unless it is some other thing of that name, such as numpy's."""
    found = vars(module).get("all")
    if not isinstance(found, unittest.BaseTestSuite):
        try:
            inspect.signature(found).bind()  # type: ignore[arg-type]
        except (TypeError, ValueError):
            return None
    return found


def offers_tests(script: ModuleType) -> bool:
    """Tell a script that has tests of its own from one that only launches the runner."""
    if _all_suite(script) or hasattr(script, "load_tests"):
        return True
    return any(
        is_case_class(value) and not value.__module__.startswith(("asynctest_kit", "unittest"))
        for value in vars(script).values()
    )


class SuiteLoader:
    """The loader of one run. It imports what the options name, and can name each test again."""

    def __init__(
        self, options: Options, sources: Sources, before_import: Callable[[str], None]
    ) -> None:
        self._before_import = before_import
        self._options = options
        self._sources = sources
        self._loader = sources.loader
        self._home = os.getcwd()
        self._top = os.path.abspath(options.top or ".")
        self._paths: dict[str, str] = {}
        self._visited: set[str] = set()
        self._clashes = ModuleClashes()

    def load(self) -> list[Item]:
        """Import the tests. A wrong name raises CannotRun; a broken module becomes an item."""
        options, module = self._options, self._sources.module
        if not os.path.isdir(self._top):
            raise CannotRun(f"There is no folder '{options.top}'.")
        if "" not in sys.path:
            discovery.add_import_root(self._home)
        discovery.add_import_root(self._top)
        if options.start:
            if os.path.isdir(options.start) and not options.top:
                discovery.add_import_root(os.path.abspath(options.start))
            return self._named(options.start, None)
        if isinstance(module, str):
            __import__(module)
            module = sys.modules[module]
        if wanted := options.names or self._sources.default_names:
            return [item for name in wanted for item in self._named(name, module)]
        if module is None:
            return self._folder(self._home)
        suite = _all_suite(module)
        return self._guard(module.__name__, lambda: self._tests_in(suite or module, "all"))

    def _guard(
        self, name: str, load: Callable[[], list[Item]], source: str | None = None
    ) -> list[Item]:
        try:
            self._before_import(name)
            return load()
        except (KeyboardInterrupt, CannotRun):
            raise
        except BaseException as error:  # SystemExit too: a module must not end the run
            if source:
                discovery.explain_encoding(error, source)
            return [Item(Unloadable(name, error), source)]

    def _named(self, name: str, script: ModuleType | None) -> list[Item]:
        path, parts = names.split(name)
        if path is None and script and hasattr(script, parts[0]):
            return self._guard(name, lambda: self._member(script, parts, name))
        if path is None:
            path, parts = discovery.shadowed_file(parts)
        if path is None:
            return self._dotted(parts, name)
        if os.path.isdir(path) and not parts:
            self._visited.clear()
            return self._folder(path)
        if not path.endswith(".py"):
            raise CannotRun(f"'{name}' does not name a Python file.")
        if os.path.basename(path) == "__init__.py":
            path = os.path.dirname(path)
        return self._from_path(path, lambda module: self._member(module, parts, name))

    def _dotted(self, parts: list[str], typed: str) -> list[Item]:
        module = None
        while parts and (module is None or hasattr(module, "__path__")):
            name = f"{module.__name__}.{parts[0]}" if module else parts[0]
            try:
                self._before_import(name)
                __import__(name)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                if isinstance(error, ModuleNotFoundError) and error.name == name:
                    break
                return [Item(Unloadable(name, error), None)]
            module, parts = sys.modules[name], parts[1:]
        if module is None:
            raise names.no_such_module(typed, parts[0])
        items = self._guard(module.__name__, lambda: self._member(module, parts, typed))
        if items or parts:
            return items
        return [item for path in getattr(module, "__path__", ()) for item in self._folder(path)]

    def _from_path(self, path: str, load: Callable[[ModuleType], list[Item]]) -> list[Item]:
        importable = discovery.module_name(path, self._top)
        name = importable or discovery.fallback_name(path, self._top)
        self._paths[name] = path
        file = os.path.join(path, "__init__.py") if os.path.isdir(path) else path

        def import_and_load() -> list[Item]:
            self._clashes.check(file)
            if importable:
                __import__(name)
                return load(sys.modules[name])
            return load(discovery.import_file(name, file))

        return self._guard(name, import_and_load, file)

    def _folder(self, folder: str) -> list[Item]:
        if (real := os.path.realpath(folder)) in self._visited:  # a link that leads back
            return []
        self._visited.add(real)
        if discovery.is_package(folder) and folder != self._top:
            return self._from_path(folder, lambda package: self._package(package, folder))
        return self._contents(folder)

    def _package(self, package: ModuleType, folder: str) -> list[Item]:
        if not hasattr(package, "load_tests"):
            return self._module(package) + self._contents(folder)
        # Such a package loads its own contents, often by calling discover() again.
        root = os.path.normpath(os.path.join(folder, *[".."] * len(package.__name__.split("."))))
        return flatten(copy.copy(self._loader).discover(folder, self._options.pattern, root), None)

    def _contents(self, folder: str) -> list[Item]:
        try:
            entries = discovery.entries(folder)
        except PermissionError:
            if discovery.is_package(folder) or "test" in os.path.basename(folder).lower():
                raise CannotRun(f"The folder '{folder}' cannot be read.") from None
            return []  # such as a database's volume
        items = []
        for entry in entries:
            if entry.is_dir():
                if discovery.is_package(folder) or self._holds_tests(entry.path):
                    items += self._folder(entry.path)
            elif self._is_test_file(entry.name):
                items += self._from_path(entry.path, self._module)
        return items

    def _holds_tests(self, folder: str) -> bool:
        """Import what unittest would, and beyond that only packages that have test files."""
        if not discovery.is_package(folder) or os.path.dirname(folder) == self._top:
            return True
        return any(self._is_test_file(os.path.basename(f)) for f in discovery.python_files(folder))

    def _is_test_file(self, name: str) -> bool:
        is_module = name.endswith(".py") and name not in ("__init__.py", "__main__.py")
        return is_module and fnmatch(name, self._options.pattern)

    def _module(self, module: ModuleType) -> list[Item]:
        suite = self._loader.loadTestsFromModule(module, pattern=self._options.pattern)
        if not callable(suite):
            raise TypeError(f"{module.__name__}.load_tests returned {suite!r}, not a suite.")
        return flatten(suite, getattr(module, "__file__", None))

    def _member(self, module: ModuleType, parts: list[str], typed: str) -> list[Item]:
        if not parts:
            items, suite = self._module(module), _all_suite(module)
            return self._tests_in(suite, typed) if suite and not items else items
        parent: Any = None
        found: Any = module
        for part in parts:
            bare = part.partition("[")[0]
            if is_case_class(found) and not hasattr(found, part) and hasattr(found, bare):
                flatten(found(bare), None)  # which makes the variants of a test that was added late
            if not hasattr(found, part):
                raise names.no_such_member(typed, found, part)
            parent, found = found, getattr(found, part)
        if not is_case_class(parent):
            return self._tests_in(found, typed)
        per_backend = [name for name in dir(parent) if name.startswith(f"{parts[-1]}[")]
        methods = [name for name in per_backend if callable(getattr(parent, name))] or parts[-1:]
        return flatten(unittest.TestSuite(map(parent, methods)), getattr(module, "__file__", None))

    def _tests_in(self, found: Any, typed: str) -> list[Item]:
        if isinstance(found, ModuleType):
            return self._module(found)
        if is_case_class(found):
            return flatten(self._loader.loadTestsFromTestCase(found), None)
        runnable = unittest.TestCase | unittest.BaseTestSuite
        if callable(found) and not isinstance(found, runnable | type):
            found = found()
        if not isinstance(found, runnable):
            raise CannotRun(f"'{typed}' is not a test, a TestCase class or a suite.")
        return flatten(found, None)  # type: ignore[arg-type]

    def rerun_arguments(self, subject: Subject) -> list[str]:
        """Return the arguments that select this test, or the tests of this fixture, again."""
        return names.arguments_for(subject, self._options, self._paths, self._home)
