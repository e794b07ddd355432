"""A stand-in for `falcon.testing`: `from asynctest_kit.compat import falcon as testing`."""

# ruff: noqa: E402
from asynctest_kit.apps.framework import warn_if_older
from asynctest_kit.extras import require

require("falcon", "asynctest_kit.compat.falcon")
warn_if_older("falcon", "4.0")

from asynctest_kit.compat.falcon.client import (
    ASGIConductor,
    Cookie,
    Result,
    ResultBodyStream,
    StreamedResult,
    TestClient,
    simulate_delete,
    simulate_get,
    simulate_head,
    simulate_options,
    simulate_patch,
    simulate_post,
    simulate_put,
    simulate_request,
)
from asynctest_kit.compat.falcon.helpers import (
    DEFAULT_HOST,
    DEFAULT_UA,
    ASGILifespanEventEmitter,
    ASGIRequestEventEmitter,
    ASGIResponseEventCollector,
    ASGIWebSocketSimulator,
    closed_wsgi_iterable,
    create_asgi_req,
    create_environ,
    create_req,
    create_scope,
    create_scope_ws,
    get_encoding_from_headers,
    get_unused_port,
    rand_string,
    redirected,
)
from asynctest_kit.compat.falcon.resource import (
    SimpleTestResource,
    SimpleTestResourceAsync,
    capture_responder_args,
    capture_responder_args_async,
    set_resp_defaults,
    set_resp_defaults_async,
)
from asynctest_kit.compat.falcon.srmock import StartResponseMock
from asynctest_kit.compat.falcon.test_case import TestCase
from asynctest_kit.compat.falcon.utilities import httpnow

__all__ = [
    "DEFAULT_HOST",
    "DEFAULT_UA",
    "ASGIConductor",
    "ASGILifespanEventEmitter",
    "ASGIRequestEventEmitter",
    "ASGIResponseEventCollector",
    "ASGIWebSocketSimulator",
    "Cookie",
    "Result",
    "ResultBodyStream",
    "SimpleTestResource",
    "SimpleTestResourceAsync",
    "StartResponseMock",
    "StreamedResult",
    "TestCase",
    "TestClient",
    "capture_responder_args",
    "capture_responder_args_async",
    "closed_wsgi_iterable",
    "create_asgi_req",
    "create_environ",
    "create_req",
    "create_scope",
    "create_scope_ws",
    "get_encoding_from_headers",
    "get_unused_port",
    "httpnow",
    "rand_string",
    "redirected",
    "set_resp_defaults",
    "set_resp_defaults_async",
    "simulate_delete",
    "simulate_get",
    "simulate_head",
    "simulate_options",
    "simulate_patch",
    "simulate_post",
    "simulate_put",
    "simulate_request",
]
