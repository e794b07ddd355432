"""Exchanges that go wrong part of the way through."""

import asyncio
import contextlib
import gzip
import socket
import threading

import anyio
import pytest

from asynctest_kit import AsyncTestClient, ProtocolViolation, TestClient, TestServer
from asynctest_kit.apps.wsgi.workers import MAX_IDLE
from asynctest_kit.backends.flag import Flag
from asynctest_kit.client.sync_bridge import run_inline
from tests.http.support import (
    BACKENDS,
    as_asgi,
    as_wsgi,
    body,
    http_only,
    on_every_backend,
    reply,
    run,
    sending,
    start,
)
from tests.runner.harness import until

on_each_backend = pytest.mark.parametrize("backend", BACKENDS)


def test_empty_pieces_of_an_upload_are_passed_over(serve, seen):
    serve().post("/", body=iter([b"", b"a", "", b"b"]), headers={"Content-Length": 2})
    assert seen[0].body == b"ab"


@on_every_backend
def test_an_upload_that_outgrows_its_declared_length(serve):
    with pytest.raises(ValueError, match="Content-Length is 1, but its body has at least 3 bytes"):
        serve().post("/", body=iter([b"abc"]), headers={"Content-Length": 1})


def test_a_true_content_length_may_be_given(serve, seen):
    serve().post("/", body=b"abc", headers={"Content-Length": 3})
    assert seen[0].body == b"abc"


def test_an_empty_gzip_member_does_not_end_the_body(serve):
    content = b"".join(map(gzip.compress, (b"", b"after")))
    assert serve(lambda request: reply(content, content_encoding="gzip")).get("/").text == "after"


def test_events_end_with_the_stream(serve):
    client = serve(lambda request: reply(b"data: 1\n\ndata: cut", content_type="text/event-stream"))
    with client.stream("GET", "/") as stream:
        assert [event.data for event in stream.events()] == ["1"]


def test_a_header_may_be_a_list_of_two_byte_strings(open_client, asgi_way):
    app = sending(start(headers=[[b"x-a", b"1"]]), body())
    assert open_client(app, asgi_way).get("/").headers["x-a"] == "1"


def test_an_app_that_returns_too_soon_breaks_the_same_rule_on_each_transport(open_client, asgi_way):
    error = open_client(sending(), asgi_way).get("/").app_error
    assert isinstance(error, ProtocolViolation)
    assert str(error) == "ASGI: the app returned without starting its response."


def test_pytest_fail_after_the_response_is_not_lost():
    @http_only
    async def app(scope, receive, send):
        await send(start())
        await send(body())
        pytest.fail("in the background")

    with pytest.raises(pytest.fail.Exception, match="in the background"):
        TestClient(app).get("/")


@on_every_backend
def test_a_group_of_disconnects_is_no_error_once_the_client_has_left(open_client, asgi_way):
    @http_only
    async def app(scope, receive, send):
        await send(start())
        await send(body(b"a", more=True))
        while (await receive())["type"] != "http.disconnect":
            pass
        ended.append(True)
        raise ExceptionGroup("in a task group", [ConnectionResetError(), BrokenPipeError()])

    ended = []
    client = open_client(app, asgi_way)
    with client.stream("GET", "/") as stream:
        next(stream.chunks())
    client.close()
    assert ended


def test_write_after_the_response_has_ended():
    def app(environ, start_response):
        writes.append(start_response("200 OK", []))
        writes[0](b"")
        return [b"whole"]

    writes = []
    assert TestClient(app).get("/").body == b"whole"
    with pytest.raises(ProtocolViolation, match="after the response had ended"):
        writes[0](b"more")


def test_a_type_error_in_the_apps_own_iter_is_its_own(open_client, wsgi_way):
    class Body:
        def __iter__(self):
            raise TypeError("the app's own")

    assert "the app's own" in str(open_client(lambda e, s: Body(), wsgi_way).get("/").app_error)


@on_each_backend
def test_a_stream_that_was_opened_for_async_code(backend):
    async def main():
        app = sending(start(), body(b"a"))
        async with AsyncTestClient(app) as client, client.stream("GET", "/") as stream:
            with pytest.raises(TypeError, match="async for"):
                list(stream.lines())

    run(backend, main)


@on_each_backend
def test_two_readers_of_one_socket_are_told_so(backend):
    async def main():
        release = anyio.Event()

        @http_only
        async def app(scope, receive, send):
            await send(start())
            await send(body(b"a", more=True))
            await release.wait()
            await send(body())

        async def read(stream):
            try:
                await stream.read()
            except RuntimeError as error:
                problems.append(str(error))
                release.set()

        client = AsyncTestClient(app, transport="socket")
        async with client, client.stream("GET", "/") as stream, anyio.create_task_group() as group:
            group.start_soon(read, stream)
            group.start_soon(read, stream)

    problems = []
    run(backend, main)
    assert problems == ["Another task is reading this response already. Read it in one."]


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_a_host_name_is_resolved_and_each_address_is_tried(backend, monkeypatch):
    def getaddrinfo(host, port, family=0, type=0, proto=0, flags=0):
        if flags & socket.AI_NUMERICHOST:
            raise socket.gaierror(socket.EAI_NONAME, "not a number")
        return [(socket.AF_INET, type, 6, "", (f"127.0.0.{n}", 0)) for n in (2, 1)]

    async def main():
        app = as_asgi(lambda request: reply(request.headers["host"].encode()))
        async with TestServer(app) as server:
            async with AsyncTestClient(f"http://shop.test:{server.port}") as client:
                assert (await client.get("/")).text == f"shop.test:{server.port}"

    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    run(backend, main)


@on_each_backend
def test_a_tls_handshake_that_is_never_answered_times_out_and_closes(backend):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        client = TestClient(f"https://127.0.0.1:{silent.getsockname()[1]}", backend=backend)
        with pytest.raises(TimeoutError, match="GET / timed out"):
            client.get("/", timeout=0.2)
        with silent.accept()[0] as peer:
            peer.settimeout(30)
            while peer.recv(4096):
                pass


@on_each_backend
def test_a_server_that_hangs_up_on_a_large_upload(backend):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        thread = threading.Thread(target=lambda: listener.accept()[0].close())
        thread.start()
        client = TestClient(f"http://127.0.0.1:{listener.getsockname()[1]}", backend=backend)
        with pytest.raises(ConnectionError, match="closed the connection without a response"):
            client.post("/", body=bytes(30_000_000))
        thread.join()


def test_wsgi_workers_beyond_the_idle_limit_end():
    count = MAX_IDLE + 4
    together, workers = threading.Barrier(count), set()

    def handler(request):
        workers.add(threading.current_thread())
        together.wait(30)
        return reply()

    async def main():
        async with AsyncTestClient(as_wsgi(handler)) as client, anyio.create_task_group() as group:
            for _ in range(count):
                group.start_soon(client.get, "/")

    run("asyncio", main)
    until(lambda: sum(each.is_alive() for each in workers) == MAX_IDLE)
    assert len(workers) == count


def test_a_waiter_whose_loop_has_closed_keeps_no_other_from_waking():
    async def main():
        threading.Timer(0, flag.set).start()
        await flag.wait()

    flag, loop = Flag(), asyncio.new_event_loop()
    with contextlib.closing(flag.wait()) as abandoned:
        loop.call_soon(abandoned.send, None)
        loop.run_until_complete(asyncio.sleep(0))
        loop.close()
        asyncio.run(asyncio.wait_for(main(), 30))
    assert flag.is_set


def test_a_step_that_waits_where_there_is_no_loop_is_refused():
    with pytest.raises(RuntimeError, match="tried to wait"):
        run_inline(lambda: asyncio.sleep(0))
