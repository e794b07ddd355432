"""aiohttp's pytest fixtures. A conftest.py opts in, so that they can't clash with pytest-aiohttp:

pytest_plugins = ["asynctest_kit.compat.aiohttp.pytest_plugin"]
"""

import asyncio
import warnings
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import Any

import pytest
from aiohttp import web

from asynctest_kit.compat.aiohttp import sockets
from asynctest_kit.compat.aiohttp.client import TestClient
from asynctest_kit.compat.aiohttp.servers import BaseTestServer, RawTestServer, TestServer
from asynctest_kit.pytest_plugin.peers.aiohttp_stand_in import server_factory

pytest_plugins = ["asynctest_kit.compat.aiohttp.pytest_loop"]

#: The types of the fixtures, for annotations.
AiohttpClient = Callable[..., Awaitable[TestClient[Any, Any]]]
AiohttpServer = Callable[..., Awaitable[TestServer]]
AiohttpRawServer = Callable[..., Awaitable[RawTestServer]]


@pytest.fixture
def _aiohttp_stack(loop: asyncio.AbstractEventLoop, _kit_stack: AsyncExitStack) -> AsyncExitStack:
    """An exit stack that unwinds on the test's loop. With `loop`, a test runs on each kind."""
    return _kit_stack


@pytest.fixture
def aiohttp_server(_aiohttp_stack: AsyncExitStack) -> AiohttpServer:
    """`await aiohttp_server(app, port=None, **runner_options)` returns a running TestServer."""
    return server_factory(_aiohttp_stack, TestServer)


@pytest.fixture
def aiohttp_raw_server(_aiohttp_stack: AsyncExitStack) -> AiohttpRawServer:
    """`await aiohttp_raw_server(handler, ...)` returns a running RawTestServer."""
    return server_factory(_aiohttp_stack, RawTestServer)


@pytest.fixture
def aiohttp_client_cls() -> type[TestClient[Any, Any]]:
    """The class that `aiohttp_client` makes. A suite may override this fixture."""
    return TestClient


@pytest.fixture
def aiohttp_client(
    _aiohttp_stack: AsyncExitStack, aiohttp_client_cls: type[TestClient[Any, Any]]
) -> AiohttpClient:
    """`await aiohttp_client(app_or_server, server_kwargs=None, **session_options)`.

    It returns a TestClient whose server is running.
    """

    async def start(
        target: Any, /, *args: Any, server_kwargs: dict[str, Any] | None = None, **kwargs: Any
    ) -> TestClient[Any, Any]:
        if callable(target) and not isinstance(target, web.Application):
            target, kwargs = target(asyncio.get_running_loop(), *args, **kwargs), {}
        elif args:
            raise AssertionError("Only a function that makes the app takes positional arguments.")
        if isinstance(target, web.Application):
            target = TestServer(target, **server_kwargs or {})
        elif not isinstance(target, BaseTestServer):
            raise ValueError(
                f"Unknown argument type: {type(target)!r}. Give an Application, or a test server "
                "from asynctest_kit.compat.aiohttp."
            )
        client = aiohttp_client_cls(target, **kwargs)
        _aiohttp_stack.push_async_callback(client.close)
        await client.start_server()
        return client

    return start


@pytest.fixture
def aiohttp_unused_port() -> Callable[[], int]:
    """A function that returns a free TCP port."""
    return sockets.unused_port


def _older_name(old: str, new: str) -> object:
    def alias(request: pytest.FixtureRequest, loop: object) -> object:
        warnings.warn(f"The fixture {old} is deprecated. Use {new}.", DeprecationWarning, 2)
        return request.getfixturevalue(new)

    alias.__doc__ = f"The deprecated name of {new}."
    return pytest.fixture(alias, name=old)


_test_client = _older_name("test_client", "aiohttp_client")
_test_server = _older_name("test_server", "aiohttp_server")
_raw_test_server = _older_name("raw_test_server", "aiohttp_raw_server")
_unused_port = _older_name("unused_port", "aiohttp_unused_port")
