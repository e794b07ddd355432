"""Suites that were written for pytest-asyncio: what their markers and settings ask for."""

import importlib
import sys
from typing import Any

import pytest

from asynctest_kit.pytest_plugin import inspecting, private_apis
from asynctest_kit.pytest_plugin.private_apis import LOOP_FACTORY_PARAMETER, FixtureDef

_PLUGIN = "pytest_asyncio.plugin"
_STAND_IN = "asynctest_kit.pytest_plugin.peers.asyncio_stand_in"
_POLICY = "event_loop_policy"


class Settings:
    """pytest-asyncio's settings for one run."""

    def __init__(self, config: pytest.Config) -> None:
        self._is_auto = _setting(config, "asyncio_mode") == "auto"
        self._debug = _setting(config, "asyncio_debug") in (True, "true")
        self._test_scope = _setting(config, "asyncio_default_test_loop_scope") or "function"
        scope = _setting(config, "asyncio_default_fixture_loop_scope")
        self._fixture_scope = None if scope == "fixture-scope" else scope

    def claims(self, item: pytest.Item) -> bool:
        """Tell whether pytest-asyncio would run the async test `item`."""
        return self._is_auto or item.get_closest_marker("asyncio") is not None

    def test_scope(self, item: pytest.Item) -> str:
        """Return the scope of the loop that pytest-asyncio would give to `item`."""
        marker = item.get_closest_marker("asyncio")
        given = {} if marker is None else marker.kwargs
        name = given.get("loop_scope") or given.get("scope") or self._test_scope
        return inspecting.loop_scope_for(name, item)

    def fixture_scope(self, fixture: FixtureDef, item: pytest.Item) -> str | None:
        """Return the scope of the loop of `fixture`, if pytest-asyncio would run it."""
        is_taken = self._is_auto and inspecting.is_async(fixture.func)
        if not is_taken and not private_apis.is_from_pytest_asyncio(fixture.func):
            return None
        declared = private_apis.declared_loop_scope(fixture.func) or self._fixture_scope
        names = fixture.scope, declared or fixture.scope
        return inspecting.widest(*(inspecting.loop_scope_for(name, item) for name in names))

    def loop_options(self, item: Any) -> dict[str, Any]:
        """Return how the suite wants its loops made, as anyio's backend options."""
        options: dict[str, Any] = {"debug": True} if self._debug else {}
        if factory := inspecting.parameters_of(item).get(LOOP_FACTORY_PARAMETER):
            options["loop_factory"] = factory
        elif _POLICY in item.fixturenames:
            [*_, fixture] = private_apis.definitions_for(item, _POLICY)
            if not is_default_policy(fixture):
                policy = private_apis.request_of(item).getfixturevalue(_POLICY)
                options["loop_factory"] = policy.new_event_loop
        return options


def is_default_policy(fixture: FixtureDef) -> bool:
    """Tell whether `fixture` is the automatic `event_loop_policy`, which the kit has no use for."""
    return fixture.argname == _POLICY and fixture.func.__module__ in (_PLUGIN, _STAND_IN)


def _setting(config: pytest.Config, name: str) -> Any:
    try:
        return config.getoption(name, None) or config.getini(name)
    except ValueError:  # nothing has declared it
        return None


def provide(config: pytest.Config) -> None:
    """If pytest-asyncio is not loaded, declare what a suite expects of it."""
    manager = config.pluginmanager
    imported = sys.modules.get(_PLUGIN)
    if not manager.has_plugin(_PLUGIN) and not (imported and manager.is_registered(imported)):
        # A conftest.py that imports it may call is_async_test, which needs the real one's items.
        manager.register(imported or importlib.import_module(_STAND_IN), _PLUGIN)
