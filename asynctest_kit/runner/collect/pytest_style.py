"""Find the tests that only pytest runs, so that the runner does not pass over them in silence.

They are test functions, and the methods of Test* classes that are not TestCase classes.
"""

import functools
import inspect
from collections.abc import Iterable, Iterator, Sequence
from types import ModuleType
from typing import TypeGuard

from asynctest_kit.runner.collect.items import Item, is_case_class
from asynctest_kit.runner.collect.selection import matches
from asynctest_kit.runner.core.ids import printable
from asynctest_kit.runner.core.installed import is_installed
from asynctest_kit.runner.core.private_apis import is_pytest_fixture

_SHOWN = 3


def is_test_function(name: str, value: object) -> bool:
    """Tell whether pytest would take this for a test. A `test_suite` makes a unittest suite."""
    return (
        name.startswith("test")
        and name != "test_suite"
        and inspect.isroutine(value)
        and getattr(value, "__test__", True)
        and not is_pytest_fixture(value)
    )


def note(modules: Iterable[ModuleType], loaded: Sequence[Item], patterns: Sequence[str]) -> str:
    """Return a sentence about such tests in these modules, or "" if there are none."""
    found = [test for module in modules for test in _in_module(module)]
    if not found:
        return ""
    # load_tests can run a function as a FunctionTestCase, whose id is the function's name.
    ids = {name for item in loaded for name in item.ids()}
    names = [name for name, bare in found if bare not in ids and name not in ids]
    names = [name for name in dict.fromkeys(names) if not patterns or matches(name, patterns)]
    if not names:
        return ""
    tests, them = ("test that is", "it") if len(names) == 1 else ("tests that are", "them")
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return (
        f"Passed over {len(names)} {tests} not in a unittest.TestCase class; pytest runs {them}:\n"
        f"  {', '.join(map(printable, names[:_SHOWN]))}{more}"
    )


def _in_module(module: ModuleType) -> Iterator[tuple[str, str]]:
    """Yield the dotted name of each test, and its own name if it is a function."""
    if not vars(module).get("__test__", True):
        return
    for name, found in list(vars(module).items()):
        value = found.func if type(found) is functools.partial else found
        if is_test_function(name, value) and _belongs_to_tests(value, module):
            yield f"{module.__name__}.{name}", getattr(value, "__name__", name)
        elif _is_test_class(value, name) and _belongs_to_tests(value, module):
            yield from ((test, "") for test in _in_class(value, f"{module.__name__}.{name}"))


def _belongs_to_tests(value: object, module: ModuleType) -> bool:
    """Tell a test from something that the module imports to use, such as a `test_connection`."""
    home = inspect.getmodule(value) or module
    file = getattr(home, "__file__", None)
    return home is module or bool("test" in home.__name__ and file and not is_installed(file))


def _is_test_class(value: object, name: str) -> TypeGuard[type]:
    return (
        name.startswith("Test")
        and isinstance(value, type)
        and getattr(value, "__test__", True)
        and inspect.getattr_static(value, "__init__") is object.__init__
        and not inspect.isabstract(value)
        and not _is_part_of_a_case(value)
    )


def _is_part_of_a_case(cls: type) -> bool:
    """The tests of a mixin do run, in the TestCase classes that derive from it."""
    return is_case_class(cls) or any(map(_is_part_of_a_case, type.__subclasses__(cls)))


def _in_class(cls: type, prefix: str) -> Iterator[str]:
    for name in dir(cls):
        value: object = getattr(cls, name, None) if name.startswith(("test", "Test")) else None
        if is_test_function(name, value):
            yield f"{prefix}.{name}"
        elif _is_test_class(value, name) and value.__qualname__.startswith(f"{cls.__qualname__}."):
            yield from _in_class(value, f"{prefix}.{name}")
