"""The live ASGI server on trio: hypercorn's connection handler, without its `serve()`.

`serve()` runs a lifespan of its own and waits for peers when it stops. This module is the only
one that knows how hypercorn puts its parts together; tests/servers pins what it relies on.
"""

import logging
import math
import socket
from typing import Any

import hypercorn.config
import trio
from hypercorn.config import Config
from hypercorn.events import Closed, Event
from hypercorn.protocol import http_stream, ws_stream
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext

from asynctest_kit.apps.asgi.scope import Message, Receive, Send
from asynctest_kit.apps.engine import check_options
from asynctest_kit.apps.running_calls import APP_GRACE
from asynctest_kit.backends.portable import current_backend, spawn
from asynctest_kit.core.interfaces import BackgroundTask
from asynctest_kit.deadlines.scopes import TimeLimit
from asynctest_kit.introspection.real_time import wall_time
from asynctest_kit.patches.replacing import replace
from asynctest_kit.servers.asgi_engine import ASGIEngine
from asynctest_kit.sockets.ports import hang_up
from asynctest_kit.sockets.private_apis import accept_close_code_1014

_DEFAULTS: dict[str, Any] = {
    # Given a logger, hypercorn leaves its handlers and level alone.
    "errorlog": logging.getLogger("hypercorn.error"),
    "keep_alive_timeout": math.inf,
    "ssl_handshake_timeout": math.inf,
    # With a full queue, an app that answers without reading the body could never finish.
    "max_app_queue_size": math.inf,
}
_OPTIONS = (
    *("root_path", "include_server_header", "include_date_header", "server_names"),
    *("keep_alive_timeout", "keep_alive_max_requests", "read_timeout", "max_app_queue_size"),
    *("h11_max_incomplete_size", "h11_pass_raw_headers"),
    *("websocket_max_message_size", "websocket_ping_interval"),
)


# They bound `time.time` as they were imported, which may have been under a test's mock.
for _module in (hypercorn.config, http_stream, ws_stream):
    if hasattr(_module, "time"):
        replace(_module, "time", wall_time)
accept_close_code_1014()


class _Connection(TCPServer):
    """One connection to hypercorn, which ends cleanly when its peer leaves."""

    async def protocol_send(self, event: Event) -> None:
        try:
            await super().protocol_send(event)
        except trio.BusyResourceError:  # the reader is closing, as the peer left in mid-request
            await self.protocol.handle(Closed())

    async def _read_data(self) -> None:
        await super()._read_data()
        # Otherwise a connection that the peer closed stays until its keep-alive timeout.
        await self.idle_task.stop()


class HypercornEngine(ASGIEngine):
    """A server for an ASGI app, made of hypercorn's parts. `native` is the `hypercorn.Config`."""

    def configure(self) -> None:
        check_options(self.options, (*_OPTIONS, "lifespan"), "hypercorn, which serves on trio")
        self.native = Config.from_mapping({**_DEFAULTS, **self.options})
        self._context = WorkerContext(None)
        self._connections: dict[socket.socket, BackgroundTask] = {}

    def start_accepting(self) -> None:
        self._acceptor = spawn(self._accept_forever, name="hypercorn listener")

    def stop_accepting(self) -> None:
        self._acceptor.cancel()
        trio.lowlevel.notify_closing(self.sock)

    async def disconnect(self) -> None:
        for sock in self._connections:
            hang_up(sock)

    async def settle(self) -> None:
        await super().settle()
        tasks = list(self._connections.values())
        for task in tasks:
            task.cancel()
        with TimeLimit(APP_GRACE):
            for task in tasks:
                await task.wait()

    async def stop(self) -> None:
        await self._acceptor.wait()
        await super().stop()

    async def _accept_forever(self) -> None:
        while self.sock.fileno() != -1:
            try:
                await trio.lowlevel.wait_readable(self.sock)
                if self.sock.fileno() == -1:  # closed between the wake-up and this turn
                    return
                sock, _ = self.sock.accept()
            except (BlockingIOError, ConnectionAbortedError):
                continue
            except trio.ClosedResourceError:
                return
            self._connections[sock] = spawn(self._serve, sock, name="hypercorn connection")

    async def _serve(self, sock: socket.socket) -> None:
        try:
            stream: Any = trio.SocketStream(trio.socket.from_stdlib_socket(sock))
            if self.ssl_context is not None:
                stream = trio.SSLStream(
                    stream, self.ssl_context, server_side=True, https_compatible=True
                )
            app: Any = self._handle
            state: Any = self.state
            await _Connection(app, self.native, self._context, state, stream).run()
        except* (trio.BrokenResourceError, trio.ClosedResourceError):
            pass  # the peer has gone
        finally:
            sock.close()
            del self._connections[sock]

    async def _handle(self, scope: Message, receive: Receive, send: Send, *_: object) -> None:
        with trio.CancelScope() as cancel_scope:
            try:
                await self.serve_request(self.app, cancel_scope.cancel, scope, receive, send)
            except* KeyboardInterrupt:  # hypercorn would swallow it
                current_backend().pass_on_ctrl_c()
