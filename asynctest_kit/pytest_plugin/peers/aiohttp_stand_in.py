"""A plugin with pytest-aiohttp's fixtures, on aiohttp's own test helpers."""

from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from typing import Any, TypeVar

import pytest

from asynctest_kit.extras import require

Server = TypeVar("Server")


def _helpers() -> Any:
    require("aiohttp", "This fixture")
    from aiohttp import test_utils

    return test_utils


def server_factory(
    stack: AsyncExitStack, kind: Callable[..., Server]
) -> Callable[..., Awaitable[Server]]:
    """Return a function that starts a server of this `kind`, which `stack` will close."""

    async def start(
        app: Any, *, host: str = "127.0.0.1", port: int | None = None, **kwargs: Any
    ) -> Server:
        server: Any = kind(app, host=host, port=port)
        stack.push_async_callback(server.close)
        await server.start_server(**kwargs)
        return server  # type: ignore[no-any-return]

    return start


@pytest.fixture
def aiohttp_server(_kit_stack: AsyncExitStack) -> Callable[..., Awaitable[Any]]:
    """`await aiohttp_server(app, port=None, **runner_options)` returns a running TestServer."""
    return server_factory(_kit_stack, _helpers().TestServer)


@pytest.fixture
def aiohttp_raw_server(_kit_stack: AsyncExitStack) -> Callable[..., Awaitable[Any]]:
    """`await aiohttp_raw_server(handler, ...)` returns a running RawTestServer."""
    return server_factory(_kit_stack, _helpers().RawTestServer)


@pytest.fixture
def aiohttp_client_cls() -> Any:
    """The class that `aiohttp_client` makes. A suite may override this fixture."""
    return _helpers().TestClient


@pytest.fixture
def aiohttp_client(
    _kit_stack: AsyncExitStack, aiohttp_client_cls: Any
) -> Callable[..., Awaitable[Any]]:
    """`await aiohttp_client(app_or_server, server_kwargs=None, **session_options)`."""
    helpers = _helpers()
    from aiohttp.web import Application

    async def start(target: Any, /, *, server_kwargs: Any = None, **kwargs: Any) -> Any:
        if isinstance(target, Application):
            target = helpers.TestServer(target, **server_kwargs or {})
        elif not isinstance(target, helpers.BaseTestServer):
            raise ValueError(f"Unknown argument type: {type(target)!r}. Give an app or a server.")
        return await _kit_stack.enter_async_context(aiohttp_client_cls(target, **kwargs))

    return start
