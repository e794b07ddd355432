"""Streamed responses, in every way of reaching the app."""

import itertools
import subprocess
import sys
import threading
import zlib

import anyio
import pytest

from asynctest_kit.client.clients import AsyncTestClient
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.http.errors import BrokenResponse, ResponseTooLarge
from tests.http.support import (
    BACKENDS,
    WRAPPERS,
    body,
    http_only,
    on_every_backend,
    reply,
    run,
    start,
)

SSE = {"content_type": "text/event-stream; charset=utf-8"}


def ticks(closed=None):
    try:
        for number in itertools.count():
            yield b"id: %d\ndata: [%d]\n\n" % (number, number)
    finally:
        if closed is not None:
            closed.set()


@on_every_backend
def test_events_come_from_an_endless_stream_and_leaving_stops_the_app(serve):
    closed = threading.Event()
    with serve(lambda request: reply(ticks(closed), **SSE)).stream("GET", "/") as response:
        assert (response.code, response.content_type) == (200, SSE["content_type"])
        events = [next(response.events()) for _ in range(3)]
        assert [(each.id, each.json) for each in events] == [("0", [0]), ("1", [1]), ("2", [2])]
        assert not closed.is_set()
    assert closed.is_set()
    with pytest.raises(RuntimeError, match="inside its `with` block"):
        response.read()


def test_lines_chunks_and_the_rest_share_one_position(serve):
    parts = [b"caf\xc3", b"\xa9\r", b"\n\nb\nrest\r\n", b"end"]
    client = serve(lambda request: reply(part for part in parts))
    with client.stream("GET") as response:
        assert list(response.lines()) == ["café", "", "b", "rest", "end"]
    with client.stream("GET") as response:
        assert b"".join(response) == b"".join(parts)
    with client.stream("GET") as response:
        assert list(itertools.islice(response.lines(), 3)) == ["café", "", "b"]
        assert (response.read(), response.read()) == (b"rest\r\nend", b"")


def test_a_compressed_stream_is_decoded_as_it_comes(serve):
    def compressed():
        packer = zlib.compressobj(wbits=31)
        for tick in ticks():
            yield packer.compress(tick) + packer.flush(zlib.Z_SYNC_FLUSH)

    client = serve(lambda request: reply(compressed(), content_encoding="gzip", **SSE))
    with client.stream("GET") as response:
        assert next(response.events()).data == "[0]"


def test_a_stream_follows_redirects_and_keeps_cookies(serve):
    def handler(request):
        if request.path == "/":
            return reply(status=307, location="/b", set_cookie="a=1")
        return reply(request.headers["cookie"].encode() + request.body)

    with serve(handler).stream("POST", "/", body="!", follow_redirects=True) as response:
        assert (response.read(), len(response.history)) == (b"a=1!", 1)


@on_every_backend
def test_what_came_before_a_crash_is_delivered(serve):
    def crashing():
        yield b"one\n"
        raise KeyError("boom")

    with serve(lambda request: reply(crashing())).stream("GET") as response:
        assert next(response.lines()) == "one"
        with pytest.raises(BrokenResponse, match="KeyError: 'boom'"):
            next(response.lines())
        assert isinstance(response.app_error, KeyError)
        with pytest.raises(BrokenResponse):
            response.read()


def test_a_crash_before_the_head_is_a_500_that_has_no_events(serve):
    with serve(lambda request: 1 / 0).stream("GET") as response:
        assert (response.code, type(response.app_error)) == (500, ZeroDivisionError)
        with pytest.raises(ValueError, match=r"gave 500 .* needs text/event-stream"):
            next(response.events())


def test_an_endless_line_event_or_rest_stops_at_the_cap(serve):
    def endless(request):
        return reply((request.body * 100 for _ in itertools.count()), **SSE)

    client = serve(endless, max_body_size=10_000)
    for piece, read, what in [
        (b"x", lambda response: next(response.lines()), "A line"),
        (b"data: x\n", lambda response: next(response.events()), "An event"),
        (b"x", lambda response: response.read(), "The rest"),
    ]:
        with client.stream("POST", body=piece) as response:
            with pytest.raises(ResponseTooLarge, match=what):
                read(response)


@on_every_backend
def test_comments_do_not_put_off_the_deadline_for_an_event(serve):
    client = serve(lambda request: reply((b":\n" for _ in itertools.count()), **SSE))
    with client.stream("GET") as response:
        with pytest.raises(DeadlineExceeded, match="next event from GET / timed out"):
            next(response.events(timeout=0.1))


@on_every_backend
def test_a_wait_shows_where_the_app_is_stuck_and_the_stream_goes_on(open_client, asgi_way):
    gate = []

    async def stuck_here():
        gate.append(anyio.Event())
        await gate[0].wait()

    @http_only
    async def app(scope, receive, send):
        await send(start())
        if scope["path"] == "/open":
            gate[0].set()
        else:
            await stuck_here()
        await send(body(b"late"))

    client = open_client(app, asgi_way)
    with client.stream("GET") as response:
        chunks = response.chunks(timeout=0.2)
        with pytest.raises(
            DeadlineExceeded, match=r"(?s)more of the response to GET /.*stuck_here"
        ):
            next(chunks)
        client.get("/open")
        assert list(response.chunks()) == [b"late"]


@on_every_backend
def test_an_error_that_the_test_never_read_up_to_is_not_lost(open_client, asgi_way):
    @http_only
    async def app(scope, receive, send):
        await send(start())
        while (await receive())["type"] != "http.disconnect":
            pass
        raise KeyError("in clean-up")

    client = open_client(app, asgi_way)
    with client.stream("GET"):
        pass
    with pytest.raises(KeyError, match="in clean-up"):
        client.close()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("transport", ["memory", "socket"])
@pytest.mark.parametrize("kind", ["asgi", "wsgi"])
def test_from_async_code(backend, transport, kind):
    async def upload():
        yield b"a\n"
        yield "b\n"

    def handler(request):
        return reply(request.body) if request.body else reply(ticks(), **SSE)

    async def main():
        async with AsyncTestClient(WRAPPERS[kind](handler), transport=transport) as client:
            async with client.stream("GET") as endless:
                async with client.stream("POST", body=upload()) as echo:
                    assert await anext(echo.lines()) == "a"
                    assert [chunk async for chunk in echo] == [b"b\n"]
                    assert await echo.read() == b""
                assert (await anext(endless.events())).data == "[0]"
            with pytest.raises(TypeError, match="Open it with `async with`"):
                await client.stream("GET")
            with pytest.raises(RuntimeError, match="cannot wait inside async code"):
                with client.stream("GET"):
                    pass

    run(backend, main)


GIGABYTE = """
import resource, sys
from asynctest_kit.client.clients import TestClient
from tests.http.support import WRAPPERS, Driven, reply

kind, transport, backend = sys.argv[1:]
# New bytes each time, written to, so that holding on to them would show.
app = WRAPPERS[kind](lambda seen: reply(b"x" * 2**18 for _ in range(int(seen.query))))
peaks = []
make = TestClient if backend == "inline" else Driven
with make(app, transport=transport, backend=None if backend == "inline" else backend) as client:
    for count in (64, 4096):
        with client.stream("GET", f"/?{count}") as response:
            assert sum(map(len, response)) == count * 2**18
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print((peaks[1] - peaks[0]) // (2**20 if sys.platform == "darwin" else 2**10))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it needs the resource module")
@pytest.mark.parametrize(
    "arguments",
    [
        *("asgi memory asyncio", "asgi socket asyncio", "asgi socket trio"),
        *("wsgi memory inline", "wsgi memory asyncio", "wsgi socket asyncio"),
    ],
)
def test_a_gigabyte_is_read_in_flat_memory(arguments, pytestconfig):
    command = [sys.executable, "-c", GIGABYTE, *arguments.split()]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=110, cwd=pytestconfig.rootpath
    )
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) < 32, "megabytes of growth"


@on_every_backend
def test_a_reset_after_a_stream_that_was_read_to_its_end_is_no_disconnect(open_client, asgi_way):
    @http_only
    async def app(scope, receive, send):
        await send(start())
        await send(body(b"all"))
        await anyio.sleep(0.02)
        raise ConnectionResetError("from the database")

    client = open_client(app, asgi_way)
    with client.stream("GET") as response:
        assert response.read() == b"all"
    with pytest.raises(ConnectionResetError):
        client.close()


@on_every_backend
def test_closing_the_client_ends_a_stream_that_is_still_open(serve):
    closed = threading.Event()
    client = serve(lambda request: reply(ticks(closed), **SSE))
    opening = client.stream("GET")
    assert next(opening.__enter__().events()).id == "0"
    client.close()
    assert closed.is_set()


def test_misuse_of_a_stream(serve_on):
    async def upload():
        yield b""

    utf16 = {"content_type": "text/plain; charset=utf-16"}
    client = serve_on(("wsgi", "memory", None), lambda request: reply(b"\n\0", **utf16))
    with (opening := client.stream("GET")) as response:
        with pytest.raises(ValueError, match="cannot split utf-16"):
            next(response.lines())
    with pytest.raises(RuntimeError, match="opened before"), opening:
        pass
    with pytest.raises(TypeError, match="a body cannot be async"):
        client.post("/", body=upload())
