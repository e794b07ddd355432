"""A unittest-first framework for testing async Python and web apps.

Each name is imported on first use, so a test process loads only what its tests need.
"""

import importlib

TYPE_CHECKING = False  # the pytest plugin imports this package, and `typing` takes a while

if TYPE_CHECKING:
    from asynctest_kit.cases.async_case import AsyncTestCase
    from asynctest_kit.cases.gen_test import gen_test
    from asynctest_kit.cases.http_case import AsyncHTTPSTestCase, AsyncHTTPTestCase
    from asynctest_kit.cases.io_loop import IOLoop
    from asynctest_kit.cases.log_trap import LogTrapTestCase
    from asynctest_kit.cases.logs import ExpectLog
    from asynctest_kit.http.cookies import Cookie
    from asynctest_kit.http.errors import (
        BrokenResponse,
        HTTPError,
        ProtocolViolation,
        ResponseTooLarge,
        TooManyRedirects,
        WebSocketClosed,
        WebSocketRefused,
    )
    from asynctest_kit.http.headers import Headers
    from asynctest_kit.http.jar import CookieJar
    from asynctest_kit.http.lifespan import LifespanError
    from asynctest_kit.http.options import RequestOptions
    from asynctest_kit.http.request import Request
    from asynctest_kit.http.response import Response
    from asynctest_kit.http.sse import ServerSentEvent
    from asynctest_kit.http.streams import AsyncStreamResponse, StreamResponse
    from asynctest_kit.http.websocket import AsyncWebSocket, WebSocket
    from asynctest_kit.loop.clock import VirtualClock
    from asynctest_kit.loop.errors import (
        CutShort,
        DeadlineExceeded,
        LeftBehind,
        LoopBlocked,
        LostError,
        NeverAwaited,
    )
    from asynctest_kit.runner import main
    from asynctest_kit.servers.clients import AsyncTestClient, TestClient
    from asynctest_kit.servers.ports import bind_unused_port, get_unused_port
    from asynctest_kit.servers.server import TestServer
    from asynctest_kit.settings import get_async_test_timeout

__all__ = [
    "AsyncHTTPSTestCase",
    "AsyncHTTPTestCase",
    "AsyncStreamResponse",
    "AsyncTestCase",
    "AsyncTestClient",
    "AsyncWebSocket",
    "BrokenResponse",
    "Cookie",
    "CookieJar",
    "CutShort",
    "DeadlineExceeded",
    "ExpectLog",
    "HTTPError",
    "Headers",
    "IOLoop",
    "LeftBehind",
    "LifespanError",
    "LogTrapTestCase",
    "LoopBlocked",
    "LostError",
    "NeverAwaited",
    "ProtocolViolation",
    "Request",
    "RequestOptions",
    "Response",
    "ResponseTooLarge",
    "ServerSentEvent",
    "StreamResponse",
    "TestClient",
    "TestServer",
    "TooManyRedirects",
    "VirtualClock",
    "WebSocket",
    "WebSocketClosed",
    "WebSocketRefused",
    "bind_unused_port",
    "gen_test",
    "get_async_test_timeout",
    "get_unused_port",
    "main",
]

_HOMES = {
    "cases.async_case": "AsyncTestCase",
    "cases.gen_test": "gen_test",
    "cases.http_case": "AsyncHTTPSTestCase AsyncHTTPTestCase",
    "cases.io_loop": "IOLoop",
    "cases.log_trap": "LogTrapTestCase",
    "cases.logs": "ExpectLog",
    "http.cookies": "Cookie",
    "http.errors": (
        "BrokenResponse HTTPError ProtocolViolation ResponseTooLarge TooManyRedirects "
        "WebSocketClosed WebSocketRefused"
    ),
    "http.headers": "Headers",
    "http.jar": "CookieJar",
    "http.lifespan": "LifespanError",
    "http.options": "RequestOptions",
    "http.request": "Request",
    "http.response": "Response",
    "http.sse": "ServerSentEvent",
    "http.streams": "AsyncStreamResponse StreamResponse",
    "http.websocket": "AsyncWebSocket WebSocket",
    "loop.clock": "VirtualClock",
    "loop.errors": "CutShort DeadlineExceeded LeftBehind LoopBlocked LostError NeverAwaited",
    "runner": "main",
    "servers.clients": "AsyncTestClient TestClient",
    "servers.ports": "bind_unused_port get_unused_port",
    "servers.server": "TestServer",
    "settings": "get_async_test_timeout",
}

if not TYPE_CHECKING:  # a type checker must still reject a misspelt name

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                value = getattr(importlib.import_module(f"asynctest_kit.{module}"), name)
                globals()[name] = value
                return value
        raise AttributeError(f"module 'asynctest_kit' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
