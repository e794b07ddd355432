from contextlib import asynccontextmanager

import anyio
import falcon.asgi
import pytest
import trio
from aiohttp import web
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from asynctest_kit.apps.asgi.lifespan import Lifespan, LifespanError
from asynctest_kit.backends.flag import Flag
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.client.clients import AsyncTestClient
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.servers.server import TestServer
from tests.servers.apps import BACKENDS, Boom, explode, failing_in, plain_asgi

on_each_backend = pytest.mark.parametrize("backend", BACKENDS)


def with_lifespan(function):
    async def show(request):
        request.state.visits = getattr(request.state, "visits", 0) + 1
        return JSONResponse([request.state.pool, request.state.visits])

    return Starlette(lifespan=asynccontextmanager(function), routes=[Route("/", show)])


def recording(events):
    async def lifespan(app):
        events.append("up")
        yield {"pool": "open"}
        await anyio.lowlevel.checkpoint()
        events.append("down")

    return with_lifespan(lifespan)


@on_each_backend
async def test_each_request_gets_a_copy_of_the_state(backend):
    events = []
    async with TestServer(recording(events)) as server, AsyncTestClient(server) as client:
        assert [(await client.get("/")).json for _ in range(2)] == [["open", 1]] * 2
        assert events == ["up"]
    assert events == ["up", "down"]


async def test_lifespan_can_be_turned_off():
    events = []
    async with TestServer(recording(events), options={"lifespan": "off"}):
        pass
    assert events == []


@pytest.mark.parametrize("backend", ["trio"])
async def test_shutdown_runs_in_a_cancelled_scope(backend):
    events = []
    with trio.CancelScope() as scope:
        async with TestServer(recording(events)):
            scope.cancel()
    assert events == ["up", "down"]


@on_each_backend
@pytest.mark.parametrize("phase", ["startup", "shutdown"])
async def test_a_failure_raises_the_apps_own_error(backend, phase):
    with pytest.raises(Boom, match=phase):
        async with TestServer(failing_in(phase)):
            assert phase == "shutdown"


async def test_a_failure_with_only_a_message_shows_the_message():
    class Database:
        async def process_startup(self, scope, event):
            explode("no database")

    with pytest.raises(LifespanError, match=r"(?s)lifespan.startup.failed.*Boom: no database"):
        await TestServer(falcon.asgi.App(middleware=[Database()])).start()


@on_each_backend
async def test_a_bare_app_that_crashes_in_startup_fails(backend):
    async def app(scope, receive, send):
        await receive()
        explode("bare")

    with pytest.raises(Boom, match="bare"):
        await Lifespan(app).__aenter__()


@on_each_backend
async def test_a_crash_between_startup_and_shutdown_is_raised_on_exit(backend):
    crashing = Flag()

    async def app(scope, receive, send):
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await anyio.lowlevel.checkpoint()
        crashing.set()
        explode("later")

    with pytest.raises(Boom, match="later"):
        async with Lifespan(app):
            await crashing.wait()


async def returns(scope, receive, send): ...


async def answers_anything(scope, receive, send):
    await receive()
    await send({"type": "http.response.start", "status": 200})


async def reads_the_path(scope, receive, send):
    await receive()
    return scope["path"]


async def never_returns(scope, receive, send):
    while True:
        await send({"type": (await receive())["type"] + ".complete"})


@on_each_backend
@pytest.mark.parametrize(
    "app", [plain_asgi, returns, answers_anything, reads_the_path, never_returns]
)
async def test_apps_with_no_or_untidy_support_are_fine(backend, app):
    tasks_before = set(current_backend().tasks())
    async with Lifespan(app) as lifespan:
        assert lifespan.state == {}
    assert set(current_backend().tasks()) == tasks_before


@on_each_backend
async def test_a_startup_that_hangs_shows_where(backend):
    async def waits_for_a_database(scope, receive, send):
        await anyio.sleep_forever()

    tasks_before = set(current_backend().tasks())
    with pytest.raises(DeadlineExceeded, match=r"(?s)lifespan startup.*waits_for_a_database"):
        await Lifespan(waits_for_a_database, timeout=0.2).__aenter__()
    assert set(current_backend().tasks()) == tasks_before


async def test_a_failed_aiohttp_startup_unwinds_what_had_started():
    events = []

    async def first(app):
        yield
        events.append("first closed")

    async def second(app):
        yield explode("second")

    app = web.Application()
    app.cleanup_ctx.extend([first, second])
    with pytest.raises(Boom, match="second"):
        await TestServer(app).start()
    assert events == ["first closed"]


async def test_aiohttp_hooks_run_once_and_in_order():
    events, app = [], web.Application()
    for name in ("on_startup", "on_shutdown", "on_cleanup"):

        async def hook(app, name=name):
            events.append(name)

        getattr(app, name).append(hook)
    async with TestServer(app):
        assert events == ["on_startup"]
    assert events == ["on_startup", "on_shutdown", "on_cleanup"]


@on_each_backend
async def test_pytest_fail_in_startup_comes_out(backend):
    async def lifespan(app):
        yield pytest.fail("no fixture")

    with pytest.raises(pytest.fail.Exception, match="no fixture"):
        await TestServer(with_lifespan(lifespan)).start()


@on_each_backend
async def test_the_exception_behind_a_failure_may_come_a_moment_later(backend):
    async def app(scope, receive, send):
        await receive()
        await send({"type": "lifespan.startup.failed"})
        for _ in range(5):
            await anyio.lowlevel.checkpoint()
        explode("the real reason")

    with pytest.raises(Boom, match="the real reason"):
        await Lifespan(app).__aenter__()


async def test_a_failure_that_is_reported_while_the_app_runs_is_raised_on_exit():
    async def app(scope, receive, send):
        await receive()
        await send({"type": "lifespan.startup.complete"})
        await send({"type": "lifespan.shutdown.failed", "message": "the pool died"})

    with pytest.raises(LifespanError, match="the pool died"):
        async with Lifespan(app):
            pass
