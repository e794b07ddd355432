"""What the kit knows of BlackSheep. It has no signal for an exception, so methods are wrapped."""

import sys
from typing import Any

from asynctest_kit.apps.framework import Framework, Listener, before_each_call, is_instance

_DELIBERATE = ("blacksheep.exceptions.HTTPException", "guardpost.authorization.AuthorizationError")
_DISCONNECTED = "WebSocketDisconnectError"


def _hear_errors(application: Any, listener: Listener) -> None:
    def observe(app: object, request: object, exc: BaseException) -> None:
        if not is_instance(exc, *_DELIBERATE):
            listener(exc, "answered")

    before_each_call(application.Application, "handle_request_handler_exception", observe)


def _hear_websocket_errors(websocket: Any, listener: Listener) -> None:
    def observe(*arguments: object, **keywords: object) -> None:
        error = sys.exception()
        if error is None or error.__traceback__ is None or is_instance(error, *_DELIBERATE):
            return
        # A traceback begins where it was caught. A handler may close in an `except` of its own.
        is_unhandled = error.__traceback__.tb_frame.f_code.co_name == "_handle_websocket"
        if is_unhandled and type(error).__name__ != _DISCONNECTED:
            listener(error)

    before_each_call(websocket.WebSocket, "close", observe)


FRAMEWORK = Framework(
    "blacksheep",
    error_hooks={
        "blacksheep.server.application": _hear_errors,
        "blacksheep.server.websocket": _hear_websocket_errors,
    },
    disconnect_errors=(_DISCONNECTED,),
)
