"""The transports for an app in memory, on the running loop."""

from collections.abc import Mapping, Sequence
from typing import Any

from asynctest_kit.apps.asgi.scope import build_scope, build_websocket_scope
from asynctest_kit.apps.running_calls import RunningCalls
from asynctest_kit.apps.wsgi.as_asgi import WSGIAdapter
from asynctest_kit.http.request import Request
from asynctest_kit.transports.asgi_exchange import ASGIExchange
from asynctest_kit.transports.asgi_websocket import MemoryWebSocket
from asynctest_kit.transports.interfaces import Exchange, Transport, WebSocketExchange


class ASGITransport(Transport):
    """A transport that calls an ASGI app. Each scope gets a copy of the lifespan's `state`."""

    def __init__(
        self, app: Any, calls: RunningCalls, validate: bool, state: Mapping[str, Any]
    ) -> None:
        super().__init__(validate)
        self._app = app
        self._calls = calls
        self._state = state

    def exchange(self, request: Request) -> Exchange:
        scope = build_scope(request, self._state)
        if request.simulated:
            scope.update(request.simulated.get("extras", ()))
        return ASGIExchange(self._app, scope, request, self, self._calls)

    def websocket(self, request: Request, subprotocols: Sequence[str]) -> WebSocketExchange:
        scope = build_websocket_scope(request, self._state, subprotocols)
        scope.update(request.simulated.get("extras", ()))
        return MemoryWebSocket(self._app, scope, request, self, self._calls)


class ThreadedWSGITransport(ASGITransport):
    """A transport that calls a WSGI app on worker threads, so that it never blocks the loop."""

    def exchange(self, request: Request) -> Exchange:
        app = WSGIAdapter(self._app, self.validate, request.simulated)
        return ASGIExchange(app, build_scope(request, {}), request, self, self._calls)

    websocket = Transport.websocket
