"""An app in memory, on the running loop: an ASGI app directly, a WSGI app on worker threads."""

from collections.abc import Mapping, Sequence
from typing import Any

from asynctest_kit.apps.asgi.scope import build_scope, build_websocket_scope
from asynctest_kit.apps.error_capture import APP_GRACE, ErrorCapture, Unrevealed
from asynctest_kit.deadlines.scopes import TimeLimit
from asynctest_kit.http.request import Request
from asynctest_kit.transports.asgi_exchange import ASGIExchange
from asynctest_kit.transports.interfaces import Exchange, Transport, WebSocketExchange


class ASGITransport(Transport):
    """Each request's scope gets a copy of `state`, which is the lifespan's."""

    def __init__(
        self, app: Any, lost: Unrevealed, validate: bool, state: Mapping[str, Any]
    ) -> None:
        self._app = app
        self._lost = lost
        self._validate = validate
        self._state = state
        self._running: set[ASGIExchange] = set()

    def exchange(self, request: Request) -> Exchange:
        scope = build_scope(request, self._state)
        if request.simulated:
            scope.update(request.simulated.get("extras", ()))
        capture = ErrorCapture(self._lost)
        return ASGIExchange(self._app, scope, request, capture, self._validate, self._running)

    def websocket(self, request: Request, subprotocols: Sequence[str]) -> WebSocketExchange:
        from asynctest_kit.transports.asgi_websocket import MemoryWebSocket

        scope = build_websocket_scope(request, self._state, subprotocols)
        scope.update(request.simulated.get("extras", ()))
        capture = ErrorCapture(self._lost)
        return MemoryWebSocket(self._app, scope, request, capture, self._validate, self._running)

    async def background_ended(self) -> None:
        while lingering := [each for each in self._running if each.in_background]:
            await lingering[0].app_ended()

    async def close(self) -> None:
        """Disconnect, let the calls end, then cancel the rest, as a live server does."""
        for exchange in list(self._running):
            exchange.abandon()
        try:
            await self._wait()
        finally:
            for exchange in self._running:
                exchange.task.cancel()
        await self._wait()

    async def _wait(self) -> None:
        if self._running:
            with TimeLimit(APP_GRACE):
                for exchange in list(self._running):
                    await exchange.app_ended()


class ThreadedWSGITransport(ASGITransport):
    """Serves a WSGI app as the live servers do, so that it never blocks the caller's loop."""

    def exchange(self, request: Request) -> Exchange:
        from asynctest_kit.apps.wsgi.as_asgi import WSGIAdapter

        app = WSGIAdapter(self._app, self._validate, request.simulated)
        scope, capture = build_scope(request, {}), ErrorCapture(self._lost)
        return ASGIExchange(app, scope, request, capture, self._validate, self._running)

    websocket = Transport.websocket
