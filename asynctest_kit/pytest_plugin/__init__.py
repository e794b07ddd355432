"""Factory fixtures for pytest: `kit_client`, `kit_async_client` and `kit_server`.

pytest loads this module for every suite, so it imports the rest of the kit only inside a factory.
"""

import inspect
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, ExitStack
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from asynctest_kit.client.clients import AsyncTestClient, TestClient
    from asynctest_kit.servers.server import TestServer

_LOOP_SCOPES = ("function", "class", "module", "package", "session")


@pytest.fixture
def kit_client(_kit_app_errors: None) -> Iterator[Callable[..., "TestClient"]]:
    """`kit_client(app, ...)` returns an open TestClient, which is closed after the test."""
    from asynctest_kit.client.clients import TestClient

    with ExitStack() as stack:
        yield lambda *args, **kwargs: stack.enter_context(TestClient(*args, **kwargs))


@pytest.fixture
def kit_async_client(_kit_stack: AsyncExitStack) -> Callable[..., Awaitable["AsyncTestClient"]]:
    """`await kit_async_client(app_or_server, ...)` returns an open AsyncTestClient.

    It is closed after the test.
    """
    from asynctest_kit.client.clients import AsyncTestClient

    return lambda *args, **kwargs: _kit_stack.enter_async_context(AsyncTestClient(*args, **kwargs))


@pytest.fixture
def kit_server(_kit_stack: AsyncExitStack) -> Callable[..., Awaitable["TestServer"]]:
    """`await kit_server(app, ...)` returns a running TestServer, which stops after the test."""
    from asynctest_kit.servers.server import TestServer

    return lambda *args, **kwargs: _kit_stack.enter_async_context(TestServer(*args, **kwargs))


@pytest.fixture
def _kit_app_errors(request: pytest.FixtureRequest) -> Iterator[None]:
    """Show the traceback behind each 500 if the test fails."""
    from asynctest_kit.apps.error_capture import observers
    from asynctest_kit.introspection.code_origin import format_error

    def show(error: BaseException) -> None:
        request.node.add_report_section("call", "app error", format_error(error))

    observers.append(show)
    yield
    observers.remove(show)


@pytest.fixture
def _kit_stack(request: pytest.FixtureRequest, _kit_app_errors: None) -> AsyncExitStack:
    """An exit stack that unwinds on the test's own loop, whichever plugin runs that."""
    marker = request.node.get_closest_marker("asyncio")
    if marker is not None and _pytest_asyncio(request.config) is not None:
        scope = marker.kwargs.get("loop_scope") or marker.kwargs.get("scope")
        name = f"_kit_stack_{scope or _default_loop_scope(request.config)}"
    elif "anyio_backend" in request.fixturenames:
        name = "_kit_stack_anyio"
    else:
        pytest.fail(
            "kit_async_client and kit_server need an async test. Mark it with @pytest.mark.anyio, "
            "or with @pytest.mark.asyncio from pytest-asyncio 0.24 or later. In a plain test use "
            "kit_client, with transport='socket' for a live server.",
            pytrace=False,
        )
    stack: AsyncExitStack = request.getfixturevalue(name)
    return stack


def _stack_fixture(decorate: Callable[..., Any]) -> Any:
    # A new function each time, as pytest-asyncio stores its settings on it.
    async def stack() -> AsyncIterator[AsyncExitStack]:
        async with AsyncExitStack() as entered:
            yield entered

    return decorate(stack)


_kit_stack_anyio = _stack_fixture(pytest.fixture(name="_kit_stack_anyio"))


def _pytest_asyncio(config: pytest.Config) -> Any:
    """Return the plugin, unless it is off or too old (before 0.24) to know of loop scopes."""
    manager = config.pluginmanager
    plugin = manager.get_plugin("asyncio") or manager.get_plugin("pytest_asyncio.plugin")
    fixture = getattr(plugin, "fixture", None)
    return plugin if fixture and "loop_scope" in inspect.signature(fixture).parameters else None


def _default_loop_scope(config: pytest.Config) -> str:
    try:
        return str(config.getini("asyncio_default_test_loop_scope"))
    except ValueError:  # pytest-asyncio before 0.26
        return "function"


def pytest_sessionstart(session: pytest.Session) -> None:
    """pytest-asyncio runs only fixtures that it marked, each on the loop of one scope."""
    if (plugin := _pytest_asyncio(session.config)) is not None:
        stacks = ModuleType("asynctest_kit_asyncio_fixtures")
        for scope in _LOOP_SCOPES:
            name = f"_kit_stack_{scope}"
            setattr(stacks, name, _stack_fixture(plugin.fixture(name=name, loop_scope=scope)))
        session.config.pluginmanager.register(stacks)
