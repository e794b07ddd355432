"""A WSGI app as an ASGI app: for the live servers, and for the async client in memory.

The whole call runs on one worker thread, and hands its response to the loop. The worker waits only
when it is far ahead of the client, so a small response costs it no round trip.
"""

import math
import threading
from collections import deque
from collections.abc import Mapping
from typing import Any

from asynctest_kit.apps.asgi.scope import Message, Receive, Send
from asynctest_kit.apps.error_capture import current_capture
from asynctest_kit.apps.wsgi.call import WSGIApp, WSGICall
from asynctest_kit.apps.wsgi.environ import Environ, Upload, environ_of_scope
from asynctest_kit.apps.wsgi.workers import run_in_thread
from asynctest_kit.backends.flag import Flag
from asynctest_kit.backends.portable import spawn
from asynctest_kit.core.interfaces import BackgroundTask
from asynctest_kit.http.headers import Field, first_value

_MAX_AHEAD = 256 * 1024
# What an event weighs besides its body, so that tiny pieces don't pile up by the million.
_EVENT_WEIGHT = 1024


class WSGIAdapter:
    """An ASGI app that serves the WSGI `app`. `simulated` are a request's memory-only options."""

    def __init__(
        self, app: WSGIApp, validate: bool = True, simulated: Mapping[str, Any] | None = None
    ) -> None:
        self.app = app
        self._validate = validate
        self._simulated = simulated or {}

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        elif scope["type"] == "http":
            environ, upload = environ_of_scope(scope), Upload()
            try:
                whole = await _gather(receive, upload)
            except BaseException:
                upload.close()
                raise
            upload.attach(environ, whole)
            environ.update(self._simulated.get("extras", ()))
            # A simulated disconnect cuts only the request short: the test still wants the answer.
            watched = None if "disconnect_after" in self._simulated else receive
            capture = current_capture.get()
            validate = self._validate and (capture is None or capture.validate)
            await _ThreadedCall(self.app, environ, upload, validate).relay(send, watched)


async def _gather(receive: Receive, upload: Upload) -> bool:
    while (message := await receive())["type"] == "http.request":
        upload.write(message.get("body", b""))
        if not message.get("more_body"):
            return True
    return False


class _ThreadedCall:
    """One call of the app. `relay` and `_watch` run on the loop, the rest on the thread."""

    _error: BaseException | None = None
    _done = False
    _client_left = False
    #: How much of the declared Content-Length is yet to come.
    _owed = math.inf

    def __init__(self, app: WSGIApp, environ: Environ, upload: Upload, validate: bool) -> None:
        self._call = WSGICall(app, environ, self, validate)
        self._capture = current_capture.get()
        self._upload = upload
        self._events: deque[Message] = deque()
        self._ahead = 0
        self._room = threading.Condition()
        self._news = Flag()

    async def relay(self, send: Send, receive: Receive | None) -> None:
        """Run the app, and send its response. `receive` tells when the client leaves."""
        watcher: BackgroundTask | None = None
        run_in_thread(self._work, self._finish)
        try:
            while self._events or not self._done:
                if not self._events:
                    self._news = news = Flag()
                    if not self._events and not self._done:
                        await news.wait()
                    continue
                event = self._events.popleft()
                if watcher is None and receive is not None and not self._done:
                    watcher = spawn(self._watch, receive, name="the wait for a disconnect")
                await send(event)
                with self._room:
                    self._ahead -= _weight(event)
                    self._room.notify()
        finally:
            self._stop_worker()
            if watcher is not None:
                watcher.cancel()
        if self._call.complete:
            await send({"type": "http.response.body"})
        if self._error is not None:
            if self._capture is not None and (self._call.complete or self._owed == 0):
                self._capture.disconnected = False  # the client left with its whole response
            raise self._error

    async def _watch(self, receive: Receive) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        self._stop_worker()

    def _stop_worker(self) -> None:
        with self._room:
            self._client_left = True
            self._room.notify()

    def _work(self) -> None:
        try:
            try:
                # A client that has all the bytes it was promised may leave before the app ends.
                while not self._call.complete and (self._owed == 0 or not self._client_left):
                    self._call.step()
                if self._call.complete:
                    self._note_responded()
            finally:
                self._clean_up()
        except BaseException as error:
            self._error = error

    def _clean_up(self) -> None:
        try:
            self._call.close()
        finally:
            self._upload.close()

    def _finish(self) -> None:
        self._done = True
        self._news.set()

    def send_head(self, status: int, reason: str, fields: list[Field]) -> None:
        if self._capture is not None:
            self._capture.reason = reason
        if (length := first_value(fields, "content-length") or "").isdecimal():
            self._owed = int(length)
        headers = [(name.encode("latin-1"), value.encode("latin-1")) for name, value in fields]
        self._post({"type": "http.response.start", "status": status, "headers": headers})

    def send_body(self, chunk: bytes) -> None:
        self._post({"type": "http.response.body", "body": chunk, "more_body": True})
        self._owed -= len(chunk)
        if self._owed == 0:
            self._note_responded()

    def _note_responded(self) -> None:
        if self._capture is not None:
            self._capture.responded = True  # the rest, with close(), is background work

    def _post(self, event: Message) -> None:
        with self._room:
            self._room.wait_for(lambda: self._ahead < _MAX_AHEAD or self._client_left)
            if self._client_left:
                raise BrokenPipeError("The client has disconnected.")
            self._ahead += _weight(event)
        self._events.append(event)
        self._news.set()


def _weight(event: Message) -> int:
    return _EVENT_WEIGHT + len(event.get("body", b""))
