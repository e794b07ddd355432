"""One handler as an ASGI app and as a WSGI app, and a way to drive the async client in steps."""

import contextlib
import functools
from typing import NamedTuple

import anyio
from hypothesis import HealthCheck, settings

from asynctest_kit.client.clients import AsyncTestClient
from asynctest_kit.client.sync_bridge import run_on
from asynctest_kit.http.response_rules import REASONS
from asynctest_kit.supervision import shutdown
from asynctest_kit.supervision.driver import Driver

BACKENDS = ("asyncio", "uvloop", "trio")
seeded = functools.partial(
    settings,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


def on_every_backend(test):
    """Mark a test whose result may depend on the loop."""
    test.on_every_backend = True
    return test


class Seen(NamedTuple):
    """A request as the app got it. Repeated headers are joined with commas."""

    method: str
    path: str
    query: str
    headers: dict
    body: bytes
    raw: dict


def reply(body=b"", status=200, headers=(), **named):
    """What a handler returns. A body that isn't bytes is an iterable of pieces."""
    fields = [*headers, *((name.replace("_", "-"), value) for name, value in named.items())]
    return status, fields, [body] if isinstance(body, bytes) else body


def as_wsgi(handler):
    def app(environ, start_response):
        headers = {
            key.removeprefix("HTTP_").lower().replace("_", "-"): value
            for key, value in environ.items()
            if key.startswith(("HTTP_", "CONTENT_"))
        }
        body = environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH", 0)))
        path = (environ["SCRIPT_NAME"] + environ["PATH_INFO"]).encode("latin-1")
        method, query = environ["REQUEST_METHOD"], environ["QUERY_STRING"]
        seen = Seen(method, path.decode(errors="replace"), query, headers, body, environ)
        status, fields, pieces = handler(seen)
        start_response(f"{status} {REASONS.get(status, '')}", fields)
        return pieces

    return app


def as_asgi(handler):
    async def app(scope, receive, send):
        if scope["type"] != "http":
            return
        headers, body = {}, bytearray()
        for name, value in scope["headers"]:
            name, value = name.decode(), value.decode("latin-1")
            headers[name] = f"{headers[name]},{value}" if name in headers else value
        while True:
            message = await receive()
            body += message.get("body", b"")
            if not message.get("more_body"):
                break
        query = scope["query_string"].decode()
        seen = Seen(scope["method"], scope["path"], query, headers, bytes(body), scope)
        status, fields, pieces = handler(seen)
        encoded = [(name.encode(), value.encode("latin-1")) for name, value in fields]
        await send({"type": "http.response.start", "status": status, "headers": encoded})
        if isinstance(pieces, list):
            await send({"type": "http.response.body", "body": b"".join(pieces)})
        else:
            await _stream(pieces, receive, send)

    return app


async def _stream(pieces, receive, send):
    failure = None

    async def watch():
        while (await receive())["type"] != "http.disconnect":
            pass
        group.cancel_scope.cancel()

    async with anyio.create_task_group() as group:
        group.start_soon(watch)
        try:
            with contextlib.closing(pieces):
                for piece in pieces:
                    await send({"type": "http.response.body", "body": piece, "more_body": True})
            await send({"type": "http.response.body"})
        except Exception as error:  # kept out of the task group, which would wrap it
            failure = error
        group.cancel_scope.cancel()
    if failure is not None:
        raise failure


WRAPPERS = {"asgi": as_asgi, "wsgi": as_wsgi}


class Driven(AsyncTestClient):
    """The async client, run one call at a time, so that one test body serves both clients."""

    def __init__(self, *args, backend, **options):
        super().__init__(*args, **options)
        self.driver = Driver(backend)

    def request(self, *args, **options):
        return self.driver.run(functools.partial(super().request, *args, **options), timeout=60)

    @contextlib.contextmanager
    def _blocking(self):
        yield run_on(self.driver)

    def __enter__(self):
        self.driver.run(self.start, timeout=60)
        return self

    def __exit__(self, *exc_info):
        self.close()

    def close(self):
        if self.started:
            try:
                self.driver.run(super().close, timeout=60)
            finally:
                shutdown.close(self.driver)


def run(backend, function, *args):
    with shutdown.own_driver(backend) as driver:
        return driver.run(function, *args, timeout=100)


def http_only(function):
    """Make an ASGI app that has no lifespan."""

    async def app(scope, receive, send):
        if scope["type"] != "lifespan":
            return await function(scope, receive, send)

    return app


def start(status=200, headers=()):
    return {"type": "http.response.start", "status": status, "headers": list(headers)}


def body(content=b"", more=False):
    return {"type": "http.response.body", "body": content, "more_body": more}


def sending(*events):
    """Make an ASGI app that sends these events."""

    @http_only
    async def app(scope, receive, send):
        for event in events:
            await send(event)

    return app
