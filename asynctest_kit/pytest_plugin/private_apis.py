"""The private names of pytest and pytest-asyncio that the plugin relies on."""

from collections.abc import Sequence
from typing import Any

import pytest

FixtureDef = pytest.FixtureDef[Any]

#: The parameter through which pytest-asyncio gives a test its loop factory.
LOOP_FACTORY_PARAMETER = "_asyncio_loop_factory"


def has_fixtures(item: pytest.Item) -> bool:
    """Tell whether `item` is of a kind that can use fixtures."""
    return hasattr(item, "_fixtureinfo")


def request_of(item: Any) -> pytest.FixtureRequest:
    """Return the test's own `request`, which may ask for a fixture of any scope."""
    request: pytest.FixtureRequest = item._request
    return request


def arguments_of(item: Any) -> Sequence[str]:
    """Return the fixtures that the test function takes as arguments."""
    names: Sequence[str] = item._fixtureinfo.argnames
    return names


def definitions_for(item: Any, name: str) -> Sequence[FixtureDef]:
    """Return the fixtures called `name` that `item` can see. The last overrides the others."""
    known = item._fixtureinfo.name2fixturedefs.get(name)
    found: Sequence[FixtureDef] = known or item.session._fixturemanager.getfixturedefs(name, item)
    return found or ()


def all_fixture_names(session: pytest.Session) -> list[str]:
    """Return the name of every fixture of the run."""
    tables = vars(session._fixturemanager)
    # pytest 9.2 has split the first of these in two.
    names = "_arg2fixturedefs", "_arg2node2fixturedefs", "_arg2nodeid2fixturedefs"
    return list({key: None for name in names for key in tables.get(name, ())})


def is_set_up(fixture: FixtureDef) -> bool:
    """Tell whether pytest holds a value, or an error, for `fixture`."""
    return fixture.cached_result is not None


def value_of(fixture: FixtureDef) -> object:
    """Return the value that pytest holds for `fixture`, or None."""
    return fixture.cached_result and fixture.cached_result[0]


def tear_down(fixture: FixtureDef, item: pytest.Item) -> None:
    """Tear `fixture` down now, after the fixtures that depend on it."""
    fixture.finish(request_of(item))  # type: ignore[arg-type]


def start_afresh(item: Any) -> None:
    """Give `item` a new `request`, and a new instance of its class, as for its first run."""
    item._initrequest()
    if item.instance is not None:
        vars(item).pop("_instance", None)
        item._obj = None


def take_output(config: pytest.Config) -> dict[str, str]:
    """Return what pytest has captured so far in this phase, by section, and have it forget that."""
    output = {}
    capture: Any = config.pluginmanager.get_plugin("capturemanager")
    if capture is not None:
        output["stdout"], output["stderr"] = capture.read_global_capture()
    if (logs := config.pluginmanager.get_plugin("logging-plugin")) is not None:
        output["log"] = logs.report_handler.stream.getvalue().strip()
        logs.report_handler.clear()
    clear_caplog(config)
    return output


def clear_caplog(config: pytest.Config) -> None:
    """Empty the records of the `caplog` fixture, as pytest does between phases."""
    if (logs := config.pluginmanager.get_plugin("logging-plugin")) is not None:
        logs.caplog_handler.clear()


def is_from_pytest_asyncio(function: object) -> bool:
    """Tell whether `function` was decorated with `pytest_asyncio.fixture`."""
    return bool(getattr(function, "_force_asyncio_fixture", False))


def declared_loop_scope(function: object) -> str | None:
    """Return the `loop_scope` that was given to `pytest_asyncio.fixture`."""
    return getattr(function, "_loop_scope", None)


def is_pytest_asyncio_item(item: pytest.Item) -> bool:
    """Tell whether the `setup` and `runtest` of `item` would open pytest-asyncio's loop."""
    return type(item).__module__ == "pytest_asyncio.plugin"
