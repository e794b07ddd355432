"""A test case that is its own client."""

import falcon

from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.cases.async_case import AsyncTestCase
from asynctest_kit.compat.falcon.client import TestClient
from asynctest_kit.compat.falcon.loops import falcon_loop
from asynctest_kit.settings import Options
from asynctest_kit.supervision.opening import OpenLoop


class TestCase(AsyncTestCase, TestClient, strict=False):
    """An `AsyncTestCase` with the `simulate_*` methods. Set `self.app` after `super().setUp()`."""

    __test__ = True

    def setUp(self) -> None:
        """Make `self.app` an empty `falcon.App`."""
        super().setUp()
        TestClient.__init__(self, falcon.App())

    def _kit_open_loop(self, backend: str, options: Options) -> OpenLoop:
        # Borrow the loop of `falcon.async_to_sync`, unless the class asks for another kind.
        overridden = type(self).get_new_ioloop is not AsyncTestCase.get_new_ioloop
        if overridden or self.loop_factory or options.virtual_time or backend != "asyncio":
            return super()._kit_open_loop(backend, options)
        loop = AsyncioLoop(falcon_loop())
        return OpenLoop(loop, False, loop.native)
