"""What can be told about a test and its fixtures before any of them runs."""

import inspect
import unittest
from collections.abc import Iterable
from typing import Any

import pytest

from asynctest_kit.introspection.code_origin import Origin, origin
from asynctest_kit.pytest_plugin import private_apis
from asynctest_kit.pytest_plugin.private_apis import FixtureDef

#: The scopes that a loop can have, narrowest first.
SCOPES = ("function", "class", "module", "session")

_OTHER_NAMES = {"test": "function", "package": "session"}


def loop_scope_for(name: str, item: pytest.Item) -> str:
    """Return the scope of the loop that lasts as long as the scope `name` does around `item`."""
    if name == "class" and item.getparent(pytest.Class) is None:
        return "function"
    if name == "module" and item.getparent(pytest.Module) is None:
        return "session"
    if (scope := _OTHER_NAMES.get(name, name)) not in SCOPES:
        known = "function, class, module, package or session"
        pytest.fail(f"{name!r} is not a loop scope. Use {known}.", pytrace=False)
    return scope


def widest(*scopes: str) -> str:
    """Return the scope that lasts longest."""
    return max(scopes, key=SCOPES.index)


def is_wide(fixture: FixtureDef, item: pytest.Item) -> bool:
    """Tell whether `fixture` outlives `item`."""
    return fixture.scope != "function" and loop_scope_for(fixture.scope, item) != "function"


def is_async(function: object) -> bool:
    """Tell whether `function` was written with `async def`."""
    return inspect.iscoroutinefunction(function) or inspect.isasyncgenfunction(function)


def is_plain_function(item: pytest.Item) -> bool:
    """Tell whether pytest itself calls the test, and not unittest."""
    if not isinstance(item, pytest.Function):
        return False
    return item.cls is None or not issubclass(item.cls, unittest.TestCase)


def is_async_test(item: Any) -> bool:
    """Tell whether the test is an `async def`, perhaps under decorators."""
    if inspect.iscoroutinefunction(function := getattr(item, "obj", None)):
        return True
    function = getattr(getattr(function, "hypothesis", None), "inner_test", function)
    return callable(function) and is_async(inspect.unwrap(function, stop=is_async))


def fixtures_of(item: Any) -> list[FixtureDef]:
    """Return the fixtures that `item` is known to use, in the order of their set-up."""
    return _named(item, item.fixturenames)


def _named(item: pytest.Item, names: Iterable[str]) -> list[FixtureDef]:
    found = []
    for name in names:
        for fixture in reversed(
            () if name == "request" else private_apis.definitions_for(item, name)
        ):
            found.append(fixture)
            if name not in fixture.argnames:  # it doesn't build on the one that it overrides
                break
    return found


def may_ask_for_more(item: Any, fixtures: list[FixtureDef]) -> bool:
    """Tell whether the suite's own code may name more fixtures as it runs."""
    functions = [each.func for each in fixtures if "request" in each.argnames]
    if "request" in private_apis.arguments_of(item):
        functions.append(item.obj)
    for function in functions:
        code = getattr(inspect.unwrap(function), "__code__", None)
        if code and "getfixturevalue" in code.co_names and origin(code.co_filename) is Origin.USER:
            return True
    values = parameters_of(item).values()
    return any(type(each).__module__.startswith("pytest_lazy") for each in values)


def visible_to(item: pytest.Item) -> list[FixtureDef]:
    """Return every fixture that `item` could ask for."""
    return _named(item, private_apis.all_fixture_names(item.session))


def parameters_of(item: pytest.Item) -> dict[str, Any]:
    """Return the values that `parametrize` gave to `item`."""
    return getattr(getattr(item, "callspec", None), "params", {})
