"""Suites that were written for anyio's pytest plugin."""

from collections.abc import Mapping
from typing import Any

import pytest

from asynctest_kit.pytest_plugin import private_apis

_PLUGIN = "anyio.pytest_plugin"
_FIXTURE = "anyio_backend"


def provide(config: pytest.Config) -> None:
    """Load the plugin, which comes with anyio, for its marker, its fixtures and its test ids."""
    manager = config.pluginmanager
    if not manager.has_plugin("anyio") or manager.get_plugin("anyio").__name__ != _PLUGIN:  # type: ignore[union-attr]
        import anyio.pytest_plugin

        if not manager.is_registered(anyio.pytest_plugin):
            manager.register(anyio.pytest_plugin, _PLUGIN)


def chooses_backend(item: Any) -> bool:
    """Tell whether the fixture `anyio_backend` has a say in `item`."""
    return _FIXTURE in item.fixturenames


def backend_of(item: pytest.Item) -> tuple[str, Mapping[str, Any]]:
    """Return the backend that `anyio_backend` names, and its options."""
    match chosen := private_apis.request_of(item).getfixturevalue(_FIXTURE):
        case str(name):
            return name, {}
        case (str(name), Mapping() as options):
            return name, options
    raise TypeError(
        f"{_FIXTURE} must give a name, or a name and a dict of options: not {chosen!r}."
    )
