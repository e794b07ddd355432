"""Hear of the exceptions that Flask, Django and Falcon turn into a 500 by themselves.

A hook is installed once, only for a framework that is already imported, and only listens.
Falcon has no signal for this, so two private methods of its apps are wrapped.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

Listener = Callable[[BaseException], None]


def _hook_flask(signals: Any, listener: Listener) -> None:
    def receiver(sender: object, exception: BaseException, **extra: object) -> None:
        listener(exception)

    signals.got_request_exception.connect(receiver, weak=False)


def _hook_django(signals: Any, listener: Listener) -> None:
    def receiver(**extra: object) -> None:
        if (error := sys.exception()) is not None:
            listener(error)

    signals.got_request_exception.connect(receiver, weak=False)


def _hook_falcon(falcon: Any, listener: Listener) -> None:
    compose = falcon.App._compose_error_response

    @functools.wraps(compose)
    def listening(app: object, req: object, resp: object, error: object) -> Any:
        # Only the fallback handler answers with an error other than the one being handled.
        handled = sys.exception()
        if handled is not None and not isinstance(handled, falcon.HTTPError):
            listener(handled)
        return compose(app, req, resp, error)

    falcon.App._compose_error_response = listening


def _hook_falcon_websockets(asgi: Any, listener: Listener) -> None:
    clean_up = asgi.App._ws_cleanup_on_error

    @functools.wraps(clean_up)
    def listening(app: object, ws: object) -> Any:
        handled = sys.exception()
        if handled is not None and type(handled).__name__ != "WebSocketDisconnected":
            listener(handled)
        return clean_up(app, ws)

    asgi.App._ws_cleanup_on_error = listening


_waiting = {
    "flask.signals": _hook_flask,
    "django.core.signals": _hook_django,
    "falcon": _hook_falcon,
    "falcon.asgi": _hook_falcon_websockets,
}


def install(listener: Listener) -> None:
    """Hook each framework that has been imported since the last call."""
    if sys.modules.keys().isdisjoint(_waiting):  # as for every request but the first
        return
    for name in tuple(_waiting):
        if name in sys.modules and (hook := _waiting.pop(name, None)):
            hook(sys.modules[name], listener)
