"""A plugin with pytest-asyncio's flags, settings, marker, hook and fixtures. It runs no test."""

import asyncio
import socket
import warnings
from collections.abc import Callable
from typing import Any

import pytest

from asynctest_kit.pytest_plugin import inspecting
from asynctest_kit.pytest_plugin.peers.asyncio_plugin import Settings
from asynctest_kit.pytest_plugin.private_apis import LOOP_FACTORY_PARAMETER


class _Hooks:
    @pytest.hookspec(firstresult=True)
    def pytest_asyncio_loop_factories(self, config: pytest.Config, item: pytest.Item) -> Any:
        """Return the loop factories to run `item` with, by name."""


def pytest_addoption(parser: pytest.Parser, pluginmanager: pytest.PytestPluginManager) -> None:
    """Declare the flags, the settings and the hook."""
    pluginmanager.add_hookspecs(_Hooks)
    text = "as in pytest-asyncio"
    group = parser.getgroup("asyncio")
    group.addoption("--asyncio-mode", choices=("auto", "strict"), help=text)
    group.addoption("--asyncio-debug", action="store_true", help=text)
    parser.addini("asyncio_debug", text, type="bool")
    for name in ("mode", "default_fixture_loop_scope", "default_test_loop_scope"):
        parser.addini(f"asyncio_{name}", text)


def pytest_configure(config: pytest.Config) -> None:
    """Declare the marker."""
    config.addinivalue_line("markers", "asyncio(loop_scope): run the test on asyncio")


def _is_claimed(item: pytest.Item) -> bool:
    is_candidate = inspecting.is_plain_function(item) and inspecting.is_async_test(item)
    return is_candidate and Settings(item.config).claims(item)


def pytest_itemcollected(item: pytest.Item) -> None:
    """In auto mode, mark the async tests, so that `-m asyncio` finds them."""
    if item.get_closest_marker("asyncio") is None and _is_claimed(item):
        item.add_marker("asyncio")


@pytest.hookimpl(tryfirst=True)
def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Run a test with each loop factory that the suite's hook gives."""
    item, config = metafunc.definition, metafunc.config
    hook = item.ihook.pytest_asyncio_loop_factories
    if not hook.get_hookimpls() or not _is_claimed(item):
        return
    factories = hook(config=config, item=item) or {}
    marker = item.get_closest_marker("asyncio")
    if names := (marker and marker.kwargs.get("loop_factories")) or list(factories):
        missing = pytest.param(None, marks=pytest.mark.skip("There is no such loop factory."))
        hidden = getattr(pytest, "HIDDEN_PARAM", None) if len(names) == 1 else None
        metafunc.fixturenames.append(LOOP_FACTORY_PARAMETER)
        metafunc.parametrize(
            LOOP_FACTORY_PARAMETER,
            [factories.get(name, missing) for name in names],
            ids=names if hidden is None else [hidden],
            scope=Settings(config).test_scope(item),  # type: ignore[arg-type]
        )


@pytest.fixture(scope="session", autouse=True)
def event_loop_policy() -> object:
    """The policy that makes the loops. A suite may override this fixture."""
    # Python 3.14 deprecates policies, and every test gets this fixture.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return getattr(asyncio, "get_event_loop_policy", lambda: None)()


@pytest.fixture(scope="session")
def unused_tcp_port_factory() -> Callable[[], int]:
    """A function that returns a free TCP port, and never the same one twice."""
    return _port_finder(socket.SOCK_STREAM)


@pytest.fixture(scope="session")
def unused_udp_port_factory() -> Callable[[], int]:
    """A function that returns a free UDP port, and never the same one twice."""
    return _port_finder(socket.SOCK_DGRAM)


@pytest.fixture
def unused_tcp_port() -> int:
    """A free TCP port."""
    return _port_finder(socket.SOCK_STREAM)()


@pytest.fixture
def unused_udp_port() -> int:
    """A free UDP port."""
    return _port_finder(socket.SOCK_DGRAM)()


def _port_finder(kind: socket.SocketKind) -> Callable[[], int]:
    given: set[int] = set()

    def find() -> int:
        while True:
            with socket.socket(type=kind) as probe:
                probe.bind(("127.0.0.1", 0))
                port: int = probe.getsockname()[1]
            if port not in given:
                given.add(port)
                return port

    return find
