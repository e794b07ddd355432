"""The names of `aiohttp.test_utils`, on the kit's loop. The fixtures are in `pytest_plugin`."""

# ruff: noqa: E402
from asynctest_kit.apps.framework import warn_if_older
from asynctest_kit.extras import require

require("aiohttp", "asynctest_kit.compat.aiohttp")
warn_if_older("aiohttp", "3.9")

# It only assembles aiohttp's internals, so it stays aiohttp's.
from aiohttp.test_utils import make_mocked_request

from asynctest_kit.compat.aiohttp.case import AioHTTPTestCase, unittest_run_loop
from asynctest_kit.compat.aiohttp.client import TestClient
from asynctest_kit.compat.aiohttp.loops import loop_context, setup_test_loop, teardown_test_loop
from asynctest_kit.compat.aiohttp.mocks import make_mocked_coro
from asynctest_kit.compat.aiohttp.servers import BaseTestServer, RawTestServer, TestServer
from asynctest_kit.compat.aiohttp.sockets import (
    get_port_socket,
    get_unused_port_socket,
    unused_port,
)
from asynctest_kit.sockets.ports import REUSE_ADDRESS

__all__ = [
    "REUSE_ADDRESS",
    "AioHTTPTestCase",
    "BaseTestServer",
    "RawTestServer",
    "TestClient",
    "TestServer",
    "get_port_socket",
    "get_unused_port_socket",
    "loop_context",
    "make_mocked_coro",
    "make_mocked_request",
    "setup_test_loop",
    "teardown_test_loop",
    "unittest_run_loop",
    "unused_port",
]
