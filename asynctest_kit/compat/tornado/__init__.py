"""The names of `tornado.testing`, on the kit's loop."""

# ruff: noqa: E402
from asynctest_kit.apps.framework import warn_if_older
from asynctest_kit.extras import require

require("tornado", "asynctest_kit.compat.tornado")
warn_if_older("tornado", "6.4")

from asynctest_kit.compat.tornado.case import AsyncTestCase
from asynctest_kit.compat.tornado.coroutines import gen_test
from asynctest_kit.compat.tornado.helpers import ExpectLog, setup_with_context_manager
from asynctest_kit.compat.tornado.http_case import AsyncHTTPSTestCase, AsyncHTTPTestCase
from asynctest_kit.compat.tornado.program import main
from asynctest_kit.logs.log_trap import LogTrapTestCase
from asynctest_kit.settings import get_async_test_timeout
from asynctest_kit.sockets.ports import bind_unused_port, get_unused_port

__all__ = [
    "AsyncHTTPSTestCase",
    "AsyncHTTPTestCase",
    "AsyncTestCase",
    "ExpectLog",
    "LogTrapTestCase",
    "bind_unused_port",
    "gen_test",
    "get_async_test_timeout",
    "get_unused_port",
    "main",
    "setup_with_context_manager",
]
