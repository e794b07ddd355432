"""The live server for a Tornado app: Tornado's own HTTPServer.

Tornado offers no hook for a handler's task or its exceptions, so `RequestHandler._execute` and
`WSGIContainer.handle_request` are wrapped, once. For a request that came through no server of the
kit the wrappers do nothing.
"""

import asyncio
import functools
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from typing import Any, TypeVar
from weakref import WeakSet

from tornado import httputil, web, wsgi
from tornado.httpserver import HTTPServer
from tornado.iostream import IOStream, StreamClosedError

from asynctest_kit.apps.engine import Engine, use_real_clock
from asynctest_kit.apps.error_capture import ErrorCapture, escaped_cancellation, is_apps_own
from asynctest_kit.apps.running_calls import APP_GRACE
from asynctest_kit.deadlines.scopes import TimeLimit
from asynctest_kit.patches.replacing import replace

T = TypeVar("T")

_current: ContextVar["_Request | None"] = ContextVar("tornado_request", default=None)


class TornadoEngine(Engine):
    """A server for an Application, a callback or a ready HTTPServer, which is `native`."""

    async def start(self) -> None:
        _wrap_execute()
        _wrap_wsgi_container()
        use_real_clock(httputil, "__init__", "request_time")
        use_real_clock(web, "clear")  # for the Date header
        if not isinstance(self.app, HTTPServer):
            self.native = HTTPServer(self.app, ssl_options=self.ssl_context, **self.options)
            # Its default is an hour, which no test waits for, by a clock that a test may mock.
            self.native.conn_params.header_timeout = self.options.get("idle_connection_timeout")
        elif self.options:
            raise ValueError("Give the server options to the HTTPServer itself when you make it.")
        else:
            self.native = self.app
            self.native.ssl_options = self.native.ssl_options or self.ssl_context
        # The server lets go of a stream that becomes a WebSocket, so keep track of them here.
        self._streams: WeakSet[IOStream] = WeakSet()
        self._handle_stream, self.native.handle_stream = self.native.handle_stream, self._on_stream
        self._start_request, self.native.start_request = self.native.start_request, self._on_request
        self.native.add_sockets([self.sock])

    def stop_accepting(self) -> None:
        self.native.stop()

    async def disconnect(self) -> None:
        for stream in list(self._streams):
            stream.close()
        with TimeLimit(APP_GRACE):
            await self.native.close_all_connections()

    def _on_stream(self, stream: IOStream, address: Any) -> Any:
        self._streams.add(stream)
        return self._handle_stream(stream, address)

    def _on_request(self, server_connection: Any, connection: Any) -> httputil.HTTPMessageDelegate:
        inner = self._start_request(server_connection, connection)
        return _Request(inner, self, server_connection)


class _Request(httputil.HTTPMessageDelegate):
    """A delegate that passes one request on to the app, with its capture current."""

    capture: ErrorCapture

    def __init__(
        self, inner: httputil.HTTPMessageDelegate, engine: Engine, connection: Any
    ) -> None:
        self.calls = engine.calls
        self._engine = engine
        self.stream: IOStream = connection.stream
        self._peer = connection.context.address
        self._inner = inner

    def headers_received(self, start_line: Any, headers: Any) -> Awaitable[None] | None:
        self.capture = self._engine.claim(self._peer)
        return self._call(self._inner.headers_received, start_line, headers)

    def data_received(self, chunk: bytes) -> Awaitable[None] | None:
        pending = self._call(self._inner.data_received, chunk)
        return None if pending is None else self._await(pending)

    def finish(self) -> None:
        self._call(self._inner.finish)

    def on_connection_close(self) -> None:
        self._inner.on_connection_close()

    def break_off(self, error: BaseException) -> None:
        """Take an error after which Tornado would leave the request unanswered for ever."""
        self.capture.record(error, late=True)
        self.stream.close()

    async def _await(self, pending: Awaitable[None]) -> None:
        with self.capture:
            await pending

    def _call(self, method: Callable[..., T], *args: Any) -> T:
        token = _current.set(self)
        try:
            with self.capture:
                try:
                    return method(*args)
                except httputil.HTTPInputError as error:  # the client's fault, and its 400
                    refusal = error
        finally:
            _current.reset(token)
        raise refusal


@functools.cache
def _wrap_execute() -> None:
    execute = web.RequestHandler._execute

    @functools.wraps(execute)
    def tracked(handler: web.RequestHandler, /, *args: Any, **kwargs: Any) -> Any:
        request = _current.get()
        running = execute(handler, *args, **kwargs)
        if request is None or request.stream is not _stream_of(handler.request):
            return running
        return _track(request, handler, asyncio.ensure_future(running))

    replace(web.RequestHandler, "_execute", tracked)


@functools.cache
def _wrap_wsgi_container() -> None:
    handle = wsgi.WSGIContainer.handle_request

    @functools.wraps(handle)
    async def tracked(container: wsgi.WSGIContainer, incoming: httputil.HTTPServerRequest) -> None:
        request, task = _current.get(), asyncio.current_task()
        if request is None or task is None or request.stream is not _stream_of(incoming):
            return await handle(container, incoming)
        request.calls.begin(request.capture, f"{incoming.method} {incoming.uri}", task.cancel)
        try:
            await handle(container, incoming)
        except BaseException as error:
            if not is_apps_own(error):
                raise
            request.break_off(error)
        finally:
            request.calls.end(request.capture)

    replace(wsgi.WSGIContainer, "handle_request", tracked)


def _stream_of(incoming: httputil.HTTPServerRequest) -> object:
    return getattr(incoming.connection, "stream", None)


def _track(
    request: _Request, handler: web.RequestHandler, task: asyncio.Task[None]
) -> asyncio.Task[None]:
    capture = request.capture
    log_exception, write_error = handler.log_exception, handler.write_error

    def record_and_log(kind: Any, error: BaseException | None, traceback: Any) -> None:
        if request.stream.closed() and (
            not capture.responded or isinstance(error, StreamClosedError)
        ):
            capture.disconnected = True
        if isinstance(error, asyncio.CancelledError):
            if not task.cancelling():
                capture.record(escaped_cancellation(error), late=handler._headers_written)
        elif error is not None and not isinstance(error, web.HTTPError):
            capture.record(error, late=handler._headers_written)
        log_exception(kind, error, traceback)

    def write_error_or_record(*args: Any, **kwargs: Any) -> None:
        try:
            write_error(*args, **kwargs)
        except Exception as error:  # Tornado only logs it, and sends the status without its page
            if not isinstance(error, web.Finish):
                capture.record(error, late=True)
            raise

    def close_or_record() -> None:
        try:
            on_close()
        except ValueError as error:  # Tornado takes it for a malformed handshake
            capture.record(error, late=True)
            raise

    def note_finish() -> None:
        capture.responded = True
        on_finish()

    def end(_: object) -> None:
        for name in overrides:
            vars(handler).pop(name, None)
        if task.cancelled() and not task.cancelling():  # Tornado 6.4 does not catch it
            try:
                task.result()
            except asyncio.CancelledError as cancellation:
                request.break_off(escaped_cancellation(cancellation))
        elif not task.cancelled() and (error := task.exception()) and is_apps_own(error):
            request.break_off(error)  # such as sys.exit()
        request.calls.end(capture)

    overrides: dict[str, object] = {
        "log_exception": record_and_log,
        "write_error": write_error_or_record,
    }
    if hasattr(handler, "ws_connection"):
        on_close, overrides["on_close"] = handler.on_close, close_or_record  # type: ignore[attr-defined]
    else:
        on_finish, overrides["on_finish"] = handler.on_finish, note_finish
    # On the instance, so that they come before any override in the handler's class.
    vars(handler).update(overrides)
    request.calls.begin(capture, f"{handler.request.method} {handler.request.uri}", task.cancel)
    task.add_done_callback(end)
    return task
