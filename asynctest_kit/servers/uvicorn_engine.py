"""The live ASGI server on asyncio and uvloop: uvicorn's protocols, without its `Server`.

`Server.serve()` polls, sleeps and takes over signals. This module is the only one that knows how
uvicorn puts its parts together; tests/servers pins what it relies on.
"""

import asyncio
import functools
import inspect
import logging
import math
import sys
from typing import Any
from wsgiref.handlers import format_date_time

import uvicorn
from uvicorn.server import ServerState

from asynctest_kit.apps.asgi.scope import ASGIApp, Message, Receive, Send
from asynctest_kit.apps.engine import check_options
from asynctest_kit.apps.framework import is_older
from asynctest_kit.introspection.real_time import own_time_module, wall_time
from asynctest_kit.patches.replacing import replace
from asynctest_kit.servers.asgi_engine import ASGIEngine
from asynctest_kit.sockets.listener import Listener
from asynctest_kit.sockets.private_apis import accept_close_code_1014

_DEFAULTS: dict[str, Any] = {
    "http": "h11",
    "proxy_headers": False,
    "access_log": False,
    # Timers that no test waits for would only race with its client, above all in virtual time.
    "timeout_keep_alive": math.inf,
    "ws_ping_interval": None,
    "ws_ping_timeout": None,
}
_OPTIONS = (
    *("http", "root_path", "headers", "server_header", "date_header", "access_log"),
    *("proxy_headers", "forwarded_allow_ips", "limit_concurrency", "limit_connection_max_age"),
    *("timeout_keep_alive", "h11_max_incomplete_event_size", "reset_contextvars"),
    *("ws_max_size", "ws_ping_interval", "ws_ping_timeout", "ws_per_message_deflate"),
)
_KNOWN_OPTIONS = inspect.signature(uvicorn.Config).parameters.keys() & _OPTIONS
# These say ASGI 2.4, and yet `send` raises nothing once the client has left. Starlette would go on.
_OVERSTATES_SPEC = is_older("uvicorn", "0.32.1")


class _WarningsOnly(logging.Logger):
    """A logger for uvicorn's warnings. Its errors are the app's, and those are captured."""

    def handle(self, record: logging.LogRecord) -> None:
        real = logging.getLogger(self.name)
        if record.levelno == logging.WARNING and real.isEnabledFor(logging.WARNING):
            real.handle(record)


_logger = _WarningsOnly("uvicorn.error", logging.WARNING)


class _Config(uvicorn.Config):
    """The configuration of uvicorn, without its logging."""

    def configure_logging(self) -> None:
        """Leave the process's logging as it is."""


@functools.cache
def _websocket_class() -> Any:
    from uvicorn.protocols.websockets.wsproto_impl import WSProtocol

    class WebSocketProtocol(WSProtocol):
        """uvicorn's WebSocket, which older versions leave open when the app has returned."""

        async def run_asgi(self) -> None:
            await super().run_asgi()
            if getattr(self, "close_timer", None) is None:
                self.transport.close()

    accept_close_code_1014()
    return WebSocketProtocol


@functools.cache
def _use_real_clock(module: str) -> None:
    if module.startswith("uvicorn.") and hasattr(sys.modules[module], "time"):
        replace(sys.modules[module], "time", own_time_module)


def _websocket_protocol(**arguments: Any) -> Any:
    protocol = _websocket_class()(**arguments)
    protocol.logger = _logger
    return protocol


class UvicornEngine(ASGIEngine):
    """A server for an ASGI app, made of uvicorn's parts. `native` is the `uvicorn.Config`."""

    def configure(self) -> None:
        check_options(self.options, (*_KNOWN_OPTIONS, "lifespan"), "a test's uvicorn")
        # Unless it is told to expect a factory, uvicorn calls the app to see whether it is one.
        fixed: dict[str, Any] = {"factory": True, "interface": "asgi3", "ws": _websocket_protocol}
        self.native = _Config(lambda: self.app, workers=1, **fixed, **{**_DEFAULTS, **self.options})
        self.native.load()
        _use_real_clock(self.native.http_protocol_class.__module__)
        self._inner: ASGIApp = self.native.loaded_app
        self.native.loaded_app = self._handle
        self._shared = ServerState()

    def start_accepting(self) -> None:
        self._listener = Listener(self.sock, self._new_protocol, self.ssl_context)

    def stop_accepting(self) -> None:
        self._listener.stop_accepting()

    async def disconnect(self) -> None:
        for connection in list(self._shared.connections):
            # This sends a WebSocket its close frame. Plain connections are simply dropped.
            if hasattr(connection, "handshake_complete") and not connection.transport.is_closing():
                connection.shutdown()
        await self._listener.disconnect()

    def _new_protocol(self) -> asyncio.Protocol:
        config = self.native
        date = [(b"date", format_date_time(wall_time()).encode())] * config.date_header
        self._shared.default_headers = date + config.encoded_headers
        protocol = config.http_protocol_class(
            config=config, server_state=self._shared, app_state=self.state
        )
        protocol.logger = _logger
        protocol.access_log = config.access_log
        return protocol  # type: ignore[no-any-return]

    async def _handle(self, scope: Message, receive: Receive, send: Send) -> None:
        task = asyncio.current_task()
        assert task is not None
        if _OVERSTATES_SPEC and scope["type"] == "http":
            scope["asgi"]["spec_version"] = "2.3"
        try:
            if await self.serve_request(self._inner, task.cancel, scope, receive, send):
                raise ConnectionAbortedError  # has uvicorn close the connection
        except KeyboardInterrupt as interrupt:  # uvicorn would swallow it
            task.get_loop().call_soon(_throw, interrupt)


def _throw(error: BaseException) -> None:
    raise error
