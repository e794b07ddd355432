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

from asynctest_kit.introspection.signatures import signature_of
from asynctest_kit.runner.collect import discovery, names
from asynctest_kit.runner.collect.items import Item, Unloadable, flatten, is_case_class
from asynctest_kit.runner.collect.module_clashes import ModuleClashes
from asynctest_kit.runner.collect.pytest_style import is_test_function
from asynctest_kit.runner.core.invocation import Sources
from asynctest_kit.runner.core.options import CannotRun, Options
from asynctest_kit.runner.core.records import Subject


def _may_make_a_suite(function: Any) -> bool:
    """Tell whether it can be called as unittest calls a function that is named as a test."""
    try:
        signature_of(function).bind()
    except (TypeError, ValueError):
        return False
    return not inspect.iscoroutinefunction(function)


def _all_suite(module: ModuleType) -> Any:
    """Return the module's `all`, unless it is some other thing of that name, such as numpy's."""
    found = vars(module).get("all")
    return found if isinstance(found, unittest.BaseTestSuite) or _may_make_a_suite(found) else None


def _cases_named(cls: type[unittest.TestCase], typed: str) -> list[unittest.TestCase]:
    if not names.attributes(cls, typed):
        for bare in names.attributes(cls, typed.rpartition("[")[0]):
            flatten(cls(bare), None)  # which makes the variants of a test that was added late
    methods = names.attributes(cls, typed)
    return [cls(method) for method in methods if not isinstance(getattr(cls, method), type)]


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
        self._names_as_unittest = False
        #: The -t that gives the same module names again.
        self._top_flag = options.top
        #: The modules that were searched for tests.
        self.modules: list[ModuleType] = []
        self._paths: dict[str, str] = {}
        self._visited: set[str] = set()
        self._clashes = ModuleClashes()

    def extend_path(self) -> None:
        """Make the project's modules importable. Call it before `load`."""
        options = self._options
        if not os.path.isdir(self._top):
            raise CannotRun(f"There is no folder '{options.top}'.")
        if "" not in sys.path:
            discovery.add_import_root(self._home)
        discovery.add_import_root(self._top)
        if top := options.top_folder():
            discovery.add_import_root(folder := os.path.abspath(top))
            is_usual = folder == self._home and not discovery.is_package(folder)
            # If unittest's names would break a relative import, the usual names stay.
            if is_usual or not discovery.imports_from_above(folder):
                self._top, self._top_flag = folder, options.top if is_usual else top
                self._names_as_unittest = True

    def load(self) -> list[Item]:
        """Import the tests. A wrong name raises CannotRun; a broken module becomes an item."""
        options, module = self._options, self._sources.module
        if options.start:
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
        path, rest = names.split(name)
        if (
            path is None
            and script
            and any(names.attributes(script, s) for s, _ in names.cuts(rest))
        ):
            return self._guard(name, lambda: self._member(script, rest, name))
        if path is None:
            path, rest = discovery.shadowed_file(rest)
        if path is None:
            return self._dotted(rest, name)
        if os.path.isdir(path) and not rest:
            self._visited.clear()
            return self._folder(path)
        if not path.endswith(".py"):
            raise CannotRun(f"'{name}' does not name a Python file.")
        if os.path.basename(path) == "__init__.py":
            path = os.path.dirname(path)
        return self._from_path(path, lambda module: self._member(module, rest, name))

    def _dotted(self, rest: str, typed: str) -> list[Item]:
        module = None
        while rest.strip() and (module is None or hasattr(module, "__path__")):
            part, after = next(names.cuts(rest))
            name = f"{module.__name__}.{part.strip()}" if module else part.strip()
            try:
                self._before_import(name)
                __import__(name)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                if isinstance(error, ModuleNotFoundError) and error.name == name:
                    break
                return [Item(Unloadable(name, error), None)]
            module, rest = sys.modules[name], after.strip() and after
        if module is None:
            raise names.no_such_module(typed, name)
        folders = [] if rest else getattr(module, "__path__", [])
        if not (folders and self._options.start):  # -s searches a package, whatever it holds itself
            items = self._guard(module.__name__, lambda: self._member(module, rest, typed))
            if items:
                return items
        return [item for path in folders for item in self._folder(path)]

    def _from_path(self, path: str, load: Callable[[ModuleType], list[Item]]) -> list[Item]:
        start = self._options.start
        start = os.path.abspath(start) if start and os.path.isdir(start) else os.path.dirname(path)
        importable = discovery.module_name(
            path, self._top, start if self._names_as_unittest else None
        )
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
        suite = copy.copy(self._loader).discover(folder, self._options.pattern, root)
        for name, module in list(sys.modules.items()):
            is_inside = name.startswith(f"{package.__name__}.")
            if is_inside and self._is_test_file(f"{name.rpartition('.')[2]}.py"):
                self.modules.append(module)
        return flatten(suite, None)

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
        self.modules.append(module)
        suite = self._loader.loadTestsFromModule(module, pattern=self._options.pattern)
        if not callable(suite):
            raise TypeError(f"{module.__name__}.load_tests returned {suite!r}, not a suite.")
        return flatten(suite, getattr(module, "__file__", None))

    def _member(self, module: ModuleType, rest: str, typed: str) -> list[Item]:
        if not rest:
            items, suite = self._module(module), _all_suite(module)
            return self._tests_in(suite, typed) if suite and not items else items
        found: Any = module
        while rest:
            if is_case_class(found) and (cases := _cases_named(found, rest)):
                return flatten(unittest.TestSuite(cases), getattr(module, "__file__", None))
            part, found, rest = names.next_member(found, rest, typed)
        if is_test_function(part, found) and not _may_make_a_suite(found):
            raise CannotRun(f"'{typed}' is not in a unittest.TestCase class; pytest runs it.")
        return self._tests_in(found, typed)

    def _tests_in(self, found: Any, typed: str) -> list[Item]:
        if isinstance(found, ModuleType):
            return self._module(found)
        if is_case_class(found):
            return flatten(self._loader.loadTestsFromTestCase(found), None)
        is_for_pytest = getattr(found, "__name__", "").lower().startswith("test")
        runnable = unittest.TestCase | unittest.BaseTestSuite
        if callable(found) and not isinstance(found, runnable | type):
            found = found()
        if not isinstance(found, runnable):
            advice = " pytest runs plain test functions and classes." * is_for_pytest
            raise CannotRun(f"'{typed}' is not a test, a TestCase class or a suite.{advice}")
        return flatten(found, None)  # type: ignore[arg-type]

    def rerun_arguments(self, subject: Subject) -> list[str]:
        """Return the arguments that select this test, or the tests of this fixture, again."""
        arguments = names.arguments_for(subject, self._options, self._paths, self._home)
        return ["-t", self._top_flag, *arguments] if self._top_flag and arguments else arguments
