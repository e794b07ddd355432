"""A unittest-first framework for testing async Python and web apps.

Each name is imported on first use, so a test process loads only what its tests need.
"""

import importlib

TYPE_CHECKING = False  # the pytest plugin imports this package, and `typing` takes a while

if TYPE_CHECKING:
    from asynctest_kit.apps.asgi.lifespan import LifespanError
    from asynctest_kit.cases.async_case import AsyncTestCase
    from asynctest_kit.cases.gen_test import gen_test
    from asynctest_kit.cases.http.case import AsyncHTTPSTestCase, AsyncHTTPTestCase
    from asynctest_kit.client.clients import AsyncTestClient, TestClient
    from asynctest_kit.client.streams import AsyncStreamResponse, StreamResponse
    from asynctest_kit.client.websocket import AsyncWebSocket, WebSocket
    from asynctest_kit.clocks.virtual import VirtualClock
    from asynctest_kit.core.errors import (
        CutShort,
        DeadlineExceeded,
        LeftBehind,
        LoopBlocked,
        LostError,
        LostErrorWarning,
        NeverAwaited,
        ScheduleWarning,
    )
    from asynctest_kit.exploring.cancellable import cancellable
    from asynctest_kit.http.cookie_jar import CookieJar
    from asynctest_kit.http.cookies import Cookie
    from asynctest_kit.http.errors import (
        BrokenResponse,
        ProtocolViolation,
        ResponseTooLarge,
        WebSocketClosed,
    )
    from asynctest_kit.http.headers import Headers
    from asynctest_kit.http.options import RequestOptions
    from asynctest_kit.http.request import Request
    from asynctest_kit.http.response import HTTPError, Response, TooManyRedirects, WebSocketRefused
    from asynctest_kit.http.sse import ServerSentEvent
    from asynctest_kit.logs.expect_log import ExpectLog
    from asynctest_kit.logs.log_trap import LogTrapTestCase
    from asynctest_kit.network import Host, Network, ReceivedRequest
    from asynctest_kit.runner import main
    from asynctest_kit.servers.server import TestServer
    from asynctest_kit.settings import get_async_test_timeout
    from asynctest_kit.sockets.ports import bind_unused_port, get_unused_port
    from asynctest_kit.supervision.io_loop import IOLoop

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
    "Host",
    "IOLoop",
    "LeftBehind",
    "LifespanError",
    "LogTrapTestCase",
    "LoopBlocked",
    "LostError",
    "LostErrorWarning",
    "Network",
    "NeverAwaited",
    "ProtocolViolation",
    "ReceivedRequest",
    "Request",
    "RequestOptions",
    "Response",
    "ResponseTooLarge",
    "ScheduleWarning",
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
    "cancellable",
    "gen_test",
    "get_async_test_timeout",
    "get_unused_port",
    "main",
]

_HOMES = {
    "cases.async_case": "AsyncTestCase",
    "cases.gen_test": "gen_test",
    "cases.http.case": "AsyncHTTPSTestCase AsyncHTTPTestCase",
    "supervision.io_loop": "IOLoop",
    "logs.log_trap": "LogTrapTestCase",
    "logs.expect_log": "ExpectLog",
    "http.cookies": "Cookie",
    "http.errors": "BrokenResponse ProtocolViolation ResponseTooLarge WebSocketClosed",
    "http.headers": "Headers",
    "http.cookie_jar": "CookieJar",
    "apps.asgi.lifespan": "LifespanError",
    "http.options": "RequestOptions",
    "http.request": "Request",
    "http.response": "HTTPError Response TooManyRedirects WebSocketRefused",
    "http.sse": "ServerSentEvent",
    "client.streams": "AsyncStreamResponse StreamResponse",
    "client.websocket": "AsyncWebSocket WebSocket",
    "clocks.virtual": "VirtualClock",
    "core.errors": (
        "CutShort DeadlineExceeded LeftBehind LoopBlocked LostError LostErrorWarning "
        "NeverAwaited ScheduleWarning"
    ),
    "exploring.cancellable": "cancellable",
    "network": "Host Network ReceivedRequest",
    "runner": "main",
    "client.clients": "AsyncTestClient TestClient",
    "sockets.ports": "bind_unused_port get_unused_port",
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
