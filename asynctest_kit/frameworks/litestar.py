"""What the kit knows of Litestar.

Its public hook belongs to one app, which middleware may hide. So two methods of its private
exception middleware are wrapped.
"""

import importlib
import sys
from typing import Any

from asynctest_kit.apps.framework import (
    Framework,
    Listener,
    before_each_call,
    hear_logged,
    is_instance,
)

_MIDDLEWARE = "litestar.middleware._internal.exceptions.middleware"
_EVENTS = "litestar.events.listener"
_DELIBERATE = ("litestar.exceptions.HTTPException", "litestar.exceptions.WebSocketException")


def _hear_errors(_app_module: Any, listener: Listener) -> None:
    def on_request(*arguments: object, **keywords: object) -> None:
        if (error := sys.exception()) is not None and not is_instance(error, *_DELIBERATE):
            listener(error, "answered")

    def on_websocket(*arguments: object, **keywords: object) -> None:
        if (error := sys.exception()) is not None and not is_instance(error, *_DELIBERATE):
            listener(error)

    middleware = importlib.import_module(_MIDDLEWARE).ExceptionHandlerMiddleware
    before_each_call(middleware, "handle_request_exception", on_request)
    before_each_call(middleware, "handle_websocket_exception", on_websocket)


FRAMEWORK = Framework(
    "litestar",
    error_hooks={
        "litestar.app": _hear_errors,
        _EVENTS: hear_logged(_EVENTS, "Error while executing listener", "detached"),
    },
    background_modules=("litestar.background_tasks",),
)
