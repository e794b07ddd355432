"""What the kit knows of Falcon.

It has no signal for an unhandled exception, so two private methods of its apps are wrapped.
"""

import functools
import sys
from typing import Any

from asynctest_kit.apps.framework import Framework, Listener

_DISCONNECTED = "WebSocketDisconnected"


def _hear_errors(falcon: Any, listener: Listener) -> None:
    compose = falcon.App._compose_error_response

    @functools.wraps(compose)
    def listening(app: object, req: object, resp: object, error: object) -> Any:
        # Only the fallback handler answers with an error other than the one being handled.
        handled = sys.exception()
        if handled is not None and not isinstance(handled, falcon.HTTPError):
            listener(handled)
        return compose(app, req, resp, error)

    falcon.App._compose_error_response = listening


def _hear_websocket_errors(asgi: Any, listener: Listener) -> None:
    clean_up = asgi.App._ws_cleanup_on_error

    @functools.wraps(clean_up)
    def listening(app: object, ws: object) -> Any:
        handled = sys.exception()
        if handled is not None and type(handled).__name__ != _DISCONNECTED:
            listener(handled)
        return clean_up(app, ws)

    asgi.App._ws_cleanup_on_error = listening


FRAMEWORK = Framework(
    "falcon",
    "A Falcon ASGI app",
    asyncio_only=("falcon.asgi.app.App",),
    error_hooks={"falcon": _hear_errors, "falcon.asgi": _hear_websocket_errors},
    disconnect_errors=(_DISCONNECTED,),
)
