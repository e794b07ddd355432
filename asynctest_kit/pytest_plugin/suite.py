"""What holds for a whole pytest run: which tests the kit takes, and what their modules share."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import pytest

from asynctest_kit import settings
from asynctest_kit.pytest_plugin import inspecting, private_apis
from asynctest_kit.pytest_plugin.peers import asyncio_plugin
from asynctest_kit.pytest_plugin.private_apis import FixtureDef


class Adopter(NamedTuple):
    """Another plugin, which has the kit run tests for it on the loop of its `loop` fixture."""

    adopts: Callable[[pytest.Item], bool]
    #: The options of its tests where the kit has not been asked for.
    defaults: dict[str, Any]


class Suite:
    """The tests of one pytest run."""

    adopter: Adopter | None = None

    def __init__(self, config: pytest.Config, takes_all: bool) -> None:
        self._config = config
        self.takes_all = takes_all
        self._module_scopes: dict[object, str] = {}

    @functools.cached_property
    def asyncio(self) -> asyncio_plugin.Settings:
        """What the suite asks of pytest-asyncio."""
        return asyncio_plugin.Settings(self._config)

    def takes(self, item: Any) -> bool:
        """Tell whether the kit runs whatever is async in `item` and its fixtures."""
        if not private_apis.has_fixtures(item):
            return False
        if self.takes_all:
            # pytest-trio's fixtures work only under pytest-trio.
            has_trio = self._config.pluginmanager.has_plugin("trio")
            if not has_trio or item.get_closest_marker("trio") is None:
                return True
        is_asked_for = "kit_test" in item.fixturenames or item.get_closest_marker("kit") is not None
        return is_asked_for or self.is_adopted(item)

    def is_adopted(self, item: pytest.Item) -> bool:
        """Tell whether `item` is one of the adopter's tests."""
        return self.adopter is not None and self.adopter.adopts(item)

    def needs_loop(self, fixture: FixtureDef) -> bool:
        """Tell whether `fixture` can be set up only with a loop."""
        function = fixture.func
        return inspecting.is_async(function) or private_apis.is_from_pytest_asyncio(function)

    def loop_fixtures(self, item: pytest.Item, fixtures: list[FixtureDef]) -> list[FixtureDef]:
        """Return those of the item's `fixtures` that need a loop, and wide ones that it may add."""
        found = list(filter(self.needs_loop, fixtures))
        if inspecting.may_ask_for_more(item, fixtures):
            wide = (each for each in inspecting.visible_to(item) if each.scope != "function")
            found += [each for each in wide if self.needs_loop(each) and each not in found]
        return found

    def shared_scope(self, item: pytest.Item) -> str:
        """Return the scope of the loop on which the wide fixtures of the item's module live.

        A module's fixture is used by all of its tests, so one test that also needs the session's
        loop takes the others there.
        """
        if not self._module_scopes:
            for each in filter(self.takes, item.session.items):
                module = each.getparent(pytest.Module)
                if self._module_scopes.get(module) != "session":
                    self._module_scopes[module] = self._scope_needed_by(each)
        scope = self._module_scopes.get(item.getparent(pytest.Module), "session")
        return inspecting.loop_scope_for(scope, item)

    def _scope_needed_by(self, item: pytest.Item) -> str:
        fixtures = self.loop_fixtures(item, inspecting.fixtures_of(item))
        scopes: set[object] = {each.scope for each in fixtures if each.scope != "function"}
        if scopes:
            chosen = (marker.kwargs.get("loop_scope") for marker in item.iter_markers("kit"))
            scopes.add(next(filter(None, chosen), settings.resolve({}).loop_scope))
            scopes.update(self.asyncio.fixture_scope(each, item) for each in fixtures)
            if self.asyncio.claims(item):
                scopes.add(self.asyncio.test_scope(item))
        return "session" if scopes & {"package", "session"} else "module"
