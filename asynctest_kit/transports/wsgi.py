"""The transport that calls a WSGI app on the caller's thread, only while the client reads."""

import contextvars
from collections import deque

from asynctest_kit.apps.error_capture import ErrorCapture, UnrevealedErrors
from asynctest_kit.apps.wsgi.call import WSGIApp, WSGICall
from asynctest_kit.apps.wsgi.environ import Upload, environ_of_request
from asynctest_kit.http.bodies import BodyStream
from asynctest_kit.http.errors import BrokenResponse, too_large
from asynctest_kit.http.headers import Field
from asynctest_kit.http.request import Request
from asynctest_kit.http.response_rules import (
    ERROR_BODY,
    ERROR_FIELDS,
    REASONS,
    BodyFraming,
    frame_head,
)
from asynctest_kit.transports.interfaces import Exchange, Transport


class WSGITransport(Transport):
    """A transport with no loop. `max_ahead` limits what `write()` takes before it is read."""

    inline = True

    def __init__(
        self, app: WSGIApp, lost: UnrevealedErrors, validate: bool, max_ahead: int
    ) -> None:
        super().__init__(validate)
        self.app = app
        self.lost = lost
        self.max_ahead = max_ahead

    def exchange(self, request: Request) -> Exchange:
        return _WSGIExchange(self, request)


class _WSGIExchange(Exchange):
    """One request to a WSGI app on the caller's thread."""

    _call: WSGICall | None = None
    _framing: BodyFraming
    _failure: Exception | None = None
    _ahead = 0

    def __init__(self, transport: WSGITransport, request: Request) -> None:
        self.capture = ErrorCapture(transport.lost)
        self.status = 0
        self._transport = transport
        self._request = request
        self._chunks: deque[bytes] = deque()
        # As on a server's thread, what the app puts in a context variable stays with the request.
        self._context = contextvars.copy_context()

    async def start(self) -> None:
        request, transport = self._request, self._transport
        environ = environ_of_request(request)
        self._upload, whole = _gather(request)
        self._upload.attach(environ, whole)
        environ.update(request.simulated.get("extras", ()))
        self._call = WSGICall(transport.app, environ, self, transport.validate)
        transport.open_exchanges.add(self)
        self._context.run(self._advance, self._call)
        if not self.status:
            raise self._failure or BrokenResponse("the app sent no response.")

    async def read(self) -> bytes:
        if not self._chunks and self._call is not None:
            self._context.run(self._advance, self._call)
        if self._chunks:
            self._ahead = 0
            return self._chunks.popleft()
        if self._failure is not None:
            raise self._failure
        return b""

    def close(self) -> None:
        if self._call is not None:
            self._failure = BrokenResponse("the client has closed.")
            self._context.run(self._end)

    def send_head(self, status: int, reason: str, fields: list[Field]) -> None:
        request = self._request
        self.capture.response_started(status)
        version = request.simulated.get("http_version", "1.1")
        head = frame_head(status, fields, version, self._transport.validate)
        self._framing = BodyFraming(request.method, head)
        self.status, self.reason, self.fields = status, reason, head.fields

    def send_body(self, chunk: bytes) -> None:
        if self._ahead > self._transport.max_ahead:
            advice = "write() cannot pause for this client: use stream() with AsyncTestClient."
            self._failure = too_large("The body from write()", self._transport.max_ahead, advice)
            self.capture.disconnected = True
            raise BrokenPipeError("The client has disconnected.")
        self._ahead += len(chunk)
        if chunk := self._framing.take(chunk):
            self._chunks.append(chunk)

    def _advance(self, call: WSGICall) -> None:
        """Run the app until there is something to read, or to its end if no more may come."""
        try:
            with self.capture:
                while not call.complete:
                    call.step()
                    if self.status and self._request.method == "HEAD":
                        break
                    if self._chunks and not self._framing.satisfied:
                        return
                self._framing.finish()
        except (Exception, SystemExit):
            if call.head_sent:
                self._failure = self._failure or BrokenResponse("the app failed in mid-response.")
            else:
                self.send_head(500, REASONS[500], list(ERROR_FIELDS))
                self.send_body(ERROR_BODY)
        self._end()

    def _end(self) -> None:
        call, self._call = self._call, None
        assert call is not None
        self._transport.open_exchanges.discard(self)
        try:
            call.close()
        except (Exception, SystemExit) as error:
            self.capture.record(error, late=True)
        finally:
            self._upload.close()


def _gather(request: Request) -> tuple[Upload, bool]:
    """Return as much of the body as the client sends, and whether that is all of it."""
    body, room = request.body, request.simulated.get("disconnect_after")
    if not isinstance(body, BodyStream):
        return Upload(body[:room]), room is None or room >= len(body)
    if body.is_async:
        raise TypeError("TestClient calls a WSGI app with no loop, so a body cannot be async.")
    upload = Upload()
    try:
        while chunk := body.read():
            upload.write(chunk[:room])
            if room is not None and (room := room - len(chunk)) < 0:
                return upload, False
    except BaseException:
        upload.close()
        raise
    return upload, True
