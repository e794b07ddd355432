"""The base of the live ASGI servers: it runs the lifespan, and catches the app's errors."""

import math
from abc import abstractmethod
from asyncio import CancelledError
from collections.abc import Callable

from asynctest_kit.apps.asgi.events import check_cancellation, stray_result, unfinished
from asynctest_kit.apps.asgi.lifespan import Lifespan
from asynctest_kit.apps.asgi.scope import ASGIApp, Message, Receive, Send
from asynctest_kit.apps.engine import Engine
from asynctest_kit.apps.error_capture import ErrorCapture, is_apps_own
from asynctest_kit.backends.portable import checkpoint
from asynctest_kit.frameworks.known import install_error_hooks
from asynctest_kit.http.response_rules import ERROR_BODY, ERROR_FIELDS

_STATUS_OF = {"websocket.accept": 101, "websocket.close": 403}
_STARTS = ("http.response.start", "websocket.http.response.start")
_ERROR_HEADERS = [(name.encode(), value.encode()) for name, value in ERROR_FIELDS]


class ASGIEngine(Engine):
    """An engine that runs the app's lifespan around the server's life."""

    async def start(self) -> None:
        self.options = dict(self.options)
        mode = self.options.pop("lifespan", "auto")
        if mode not in ("auto", "off"):
            raise ValueError(f"The server option lifespan={mode!r} must be 'auto' or 'off'.")
        if self.kind == "wsgi":
            from asynctest_kit.apps.wsgi.as_asgi import WSGIAdapter

            self.app, mode = WSGIAdapter(self.app), "off"
        self.configure()
        self._lifespan = None if mode == "off" else await Lifespan(self.app).__aenter__()
        self.state = self._lifespan.state if self._lifespan else {}
        self.start_accepting()

    async def stop(self) -> None:
        try:
            await self.settle()
        finally:
            if self._lifespan is not None:
                await self._lifespan.__aexit__(None, None, None)

    @abstractmethod
    def configure(self) -> None:
        """Check the options and set `native`."""

    @abstractmethod
    def start_accepting(self) -> None:
        """Put the listening socket on the loop."""

    async def serve_request(
        self,
        app: ASGIApp,
        cancel: Callable[[], object],
        scope: Message,
        receive: Receive,
        send: Send,
    ) -> bool:
        """Handle one request, and tell whether its HTTP response broke off.

        No error of the app escapes: it goes to the request's capture.
        """
        install_error_hooks()
        capture = self.claim(scope["client"])
        call = _CallWatch(capture, scope, receive, send)
        protocol = scope["type"]
        self.calls.begin(capture, f"{scope.get('method', 'GET')} {scope['path']}", cancel)
        try:
            with capture:
                try:
                    result = await app(scope, call.receive, call.send)
                except CancelledError as cancellation:
                    check_cancellation(cancellation)
                    raise
                call.check_ending(protocol, result)
        except BaseException as error:
            if not is_apps_own(error):
                raise
            if not isinstance(error, Exception | SystemExit):  # pytest.fail(): no 500 may hide it
                self.calls.lost.report(error)
            if protocol == "http" and not call.started:
                await _send_500(send)
        finally:
            self.calls.end(capture)
        return protocol == "http" and call.started and not call.complete


class _CallWatch:
    """A wrapper of `receive` and `send` that notes how far one call of the app has come."""

    started = False
    complete = False
    _head: Message
    #: How much of the body the client has yet to get. It is worked out only for one in pieces.
    _owed: float | None = None

    def __init__(self, capture: ErrorCapture, scope: Message, receive: Receive, send: Send) -> None:
        self._capture = capture
        self._scope = scope
        self._receive = receive
        self._send = send

    async def receive(self) -> Message:
        message = await self._receive()
        if not self.complete and message["type"] in ("http.disconnect", "websocket.disconnect"):
            self._capture.disconnected = True
        return message

    async def send(self, message: Message) -> None:
        event = message["type"]
        if self.started and self._capture.disconnected and event == "http.response.start":
            return  # as from MCP after its event stream. uvicorn drops it, and hypercorn would not
        try:
            await self._send(message)
        except OSError:
            self._capture.disconnected = True
            raise
        if event == "http.response.body" and not message.get("more_body"):
            self.complete = self._capture.responded = True
        elif self.started:
            if event == "http.response.body":
                self._count(len(message.get("body", b"")))
            # Servers drop what is sent after a disconnect, so a tight loop would never yield.
            await checkpoint()
        elif event in _STARTS or event in _STATUS_OF:
            self.started, self._head = True, message
            status = _STATUS_OF.get(event) or message["status"]
            self._capture.response_started(status)
            if status in (204, 304) or self._scope.get("method") == "HEAD":
                self._capture.responded = True  # the head is all that the client gets

    def _count(self, size: int) -> None:
        """Note when the client has its whole body, as what follows is background work."""
        if self._owed is None:
            fields = {name.lower(): value for name, value in self._head.get("headers", ())}
            length = fields.get(b"content-length", b"")
            self._owed = int(length) if length.isdigit() else math.inf
        self._owed -= size
        self._capture.responded |= self._owed <= 0

    def check_ending(self, protocol: str, result: object) -> None:
        """Raise what a server would only log about the way the app returned."""
        if result is not None:
            raise stray_result(result)
        finished = self.complete if protocol == "http" else self.started
        if not finished and not self._capture.disconnected:
            raise unfinished(self.started)


async def _send_500(send: Send) -> None:
    try:
        await send({"type": "http.response.start", "status": 500, "headers": _ERROR_HEADERS})
        await send({"type": "http.response.body", "body": ERROR_BODY})
    except Exception:  # the app's own bad head spoiled the connection, and the server closes it
        pass
