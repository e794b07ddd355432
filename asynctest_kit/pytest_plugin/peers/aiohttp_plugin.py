"""Suites that were written for aiohttp's own pytest plugin, or for pytest-aiohttp."""

import importlib

import pytest

#: aiohttp's own plugin runs a test on the first of these fixtures that the test has.
LOOP_FIXTURES = ("proactor_loop", "selector_loop", "uvloop_loop", "loop")

_STAND_IN = "asynctest_kit.pytest_plugin.peers.aiohttp_stand_in"


def provide(config: pytest.Config) -> None:
    """If no plugin has pytest-aiohttp's fixtures, add them."""
    manager = config.pluginmanager
    plugins = (each for name, each in manager.list_name_plugin() if not name.endswith(".py"))
    if not any("aiohttp_client" in getattr(each, "__dict__", ()) for each in plugins):
        manager.register(importlib.import_module(_STAND_IN), _STAND_IN)


def is_loaded(config: pytest.Config) -> bool:
    """Tell whether aiohttp's own plugin is in use."""
    return config.pluginmanager.has_plugin("aiohttp.pytest_plugin")
