"""`AioHTTPTestCase`, as a kit test case."""

import asyncio
import warnings
from typing import TypeVar

from aiohttp import web

from asynctest_kit.cases.async_case import AsyncTestCase
from asynctest_kit.compat.aiohttp.client import TestClient
from asynctest_kit.compat.aiohttp.servers import TestServer
from asynctest_kit.compat.user_owned_loop import skip_unless_asyncio
from asynctest_kit.settings import Options
from asynctest_kit.supervision.opening import OpenLoop

T = TypeVar("T")

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class AioHTTPTestCase(AsyncTestCase, strict=False):
    """A test case that serves `get_application()`. It takes the kit's class keywords."""

    loop: asyncio.AbstractEventLoop
    app: web.Application
    server: TestServer
    client: TestClient[web.Request, web.Application]

    async def get_application(self) -> web.Application:
        """Return the application under test. Override it."""
        return self.get_app()

    def get_app(self) -> web.Application:
        """The older, synchronous form of `get_application`."""
        raise RuntimeError(f"{type(self).__name__} must define `async def get_application(self)`.")

    async def get_server(self, app: web.Application) -> TestServer:
        """Return the server for `app`."""
        return TestServer(app)

    async def get_client(self, server: TestServer) -> TestClient[web.Request, web.Application]:
        """Return the client for `server`."""
        return TestClient(server)

    async def asyncSetUp(self) -> None:
        """Set `loop`, `app`, `server` and `client`, and start the server."""
        self.loop = asyncio.get_running_loop()
        await self.setUpAsync()

    async def setUpAsync(self) -> None:
        """The older name of `asyncSetUp`, which calls it."""
        self._kit_torn_down = False
        self.app = await self.get_application()
        self.server = await self.get_server(self.app)
        self.client = client = await self.get_client(self.server)
        # A set-up that fails or skips gets no teardown. The kit awaits what a cleanup returns.
        self.addCleanup(lambda: None if self._kit_torn_down else client.close())
        await self.client.start_server()

    async def asyncTearDown(self) -> None:
        """Close the client and the server."""
        await self.tearDownAsync()

    async def tearDownAsync(self) -> None:
        """The older name of `asyncTearDown`, which calls it."""
        await self.client.close()
        self._kit_torn_down = True

    def _kit_choose_loop(self, backend: str, options: Options) -> OpenLoop:
        skip_unless_asyncio(backend, "aiohttp")
        return super()._kit_choose_loop(backend, options)


def unittest_run_loop(func: T, *args: object, **kwargs: object) -> T:
    """Warn and return `func`: an `async def` test needs no decorator."""
    message = "Decorator `@unittest_run_loop` is no longer needed in aiohttp 3.8+"
    warnings.warn(message, DeprecationWarning, stacklevel=2)
    return func
