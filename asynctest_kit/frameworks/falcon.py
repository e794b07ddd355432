"""What the kit knows of Falcon.

It has no signal for an unhandled exception, so two private methods of its apps are wrapped.
"""

import sys
from typing import Any

from asynctest_kit.apps.framework import Framework, Listener, before_each_call

_DISCONNECTED = "WebSocketDisconnected"


def _hear_errors(falcon: Any, listener: Listener) -> None:
    def observe(*arguments: object, **keywords: object) -> None:
        # Only the fallback handler answers with an error other than the one being handled.
        handled = sys.exception()
        if handled is not None and not isinstance(handled, falcon.HTTPError):
            listener(handled)

    before_each_call(falcon.App, "_compose_error_response", observe)


def _hear_websocket_errors(asgi: Any, listener: Listener) -> None:
    def observe(*arguments: object, **keywords: object) -> None:
        handled = sys.exception()
        if handled is not None and type(handled).__name__ != _DISCONNECTED:
            listener(handled)

    before_each_call(asgi.App, "_ws_cleanup_on_error", observe)


FRAMEWORK = Framework(
    "falcon",
    "A Falcon ASGI app",
    asyncio_only=("falcon.asgi.app.App",),
    error_hooks={"falcon": _hear_errors, "falcon.asgi": _hear_websocket_errors},
    disconnect_errors=(_DISCONNECTED,),
)
