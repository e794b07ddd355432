"""A test case that is its own client."""

from typing import Any

import falcon

from asynctest_kit import settings
from asynctest_kit.cases.async_case import AsyncTestCase
from asynctest_kit.compat.falcon.client import TestClient
from asynctest_kit.compat.falcon.loops import falcon_loop


class TestCase(AsyncTestCase, TestClient, strict=False):
    """An `AsyncTestCase` with the `simulate_*` methods. Set `self.app` after `super().setUp()`."""

    __test__ = True

    def setUp(self) -> None:
        """Make `self.app` an empty `falcon.App`."""
        super().setUp()
        TestClient.__init__(self, falcon.App())

    def get_new_ioloop(self) -> Any:
        """Return the loop of `falcon.async_to_sync`, unless the class's options need another."""
        needs_own = settings.resolve(self._kit_keywords).virtual_time or self.backend != "asyncio"
        if needs_own or self.loop_factory is not None:
            return super().get_new_ioloop()
        return falcon_loop()
