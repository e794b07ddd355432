"""One server for a class, under loop_scope="class"."""

import contextvars
import socket
from contextlib import asynccontextmanager

import anyio
import pytest
from starlette.applications import Starlette
from starlette.responses import JSONResponse
from starlette.routing import Route

from asynctest_kit import AsyncHTTPSTestCase, AsyncHTTPTestCase, TestServer
from tests.http_cases.test_cases import ROUTES, on_both_transports
from tests.inner import run
from tests.servers.apps import ASYNC_PAIRS, BACKENDS, MAKERS, Probe, failing_in, plain_asgi


@on_both_transports
@pytest.mark.parametrize("base", [AsyncHTTPTestCase, AsyncHTTPSTestCase])
def test_one_lifespan_for_each_backend_and_a_new_client_for_each_test(base, transport):
    events, urls = [], set()

    @asynccontextmanager
    async def lifespan(app):
        events.append("up")
        async with anyio.create_task_group() as group:
            group.start_soon(anyio.sleep_forever)
            yield {"visits": []}
            group.cancel_scope.cancel()
        events.append("down")

    async def visit(request):
        request.state.visits.append(request.cookies)
        return JSONResponse(request.state.visits, headers={"Set-Cookie": "seen=yes"})

    options = {"backends": BACKENDS, "transport": transport, "check_leaks": True}

    class Case(base, loop_scope="class", **options):
        def get_app(self):
            return Starlette(routes=[Route("/", visit)], lifespan=lifespan)

        def test_a(self):
            urls.add(self.get_url("/"))
            assert self.fetch("/").json == [{}]

        async def test_b(self):
            assert self.get_url("/") in urls
            assert (await self.fetch("/")).json == [{}, {}]
            assert (await self.fetch("/")).json[-1] == {"seen": "yes"}

    run(Case).check("pass " * 6)
    assert events == ["up"] * 3 + ["down"] * 3


@pytest.mark.parametrize(("kind", "backend", "transport"), ROUTES)
def test_an_error_stays_with_its_test(kind, backend, transport):
    class Case(AsyncHTTPTestCase, loop_scope="class", backends=[backend], transport=transport):
        def get_app(self):
            return MAKERS[kind](Probe())

        def test_a(self):
            assert self.fetch("/hello").code == 200

        def test_b(self):
            self.fetch("/late")

        test_c = test_a

    run(Case).check("pass error pass", "Boom: late")


@pytest.mark.parametrize(("kind", "backend"), ASYNC_PAIRS)
def test_no_request_outlives_its_test(app, probe, backend):
    class Case(AsyncHTTPTestCase, loop_scope="class", backends=[backend]):
        def get_app(self):
            return app

        async def test_a_leaves_a_handler(self):
            sock = self.enterContext(socket.create_connection(("127.0.0.1", self.get_http_port())))
            sock.sendall(b"GET /hang HTTP/1.1\r\nHost: x\r\n\r\n")
            await probe.entered.wait()

        def test_b_leaves_a_request_unread(self):
            assert probe.left.is_set
            with socket.create_connection(("127.0.0.1", self.get_http_port())) as sock:
                sock.sendall(b"GET /late HTTP/1.1\r\nHost: x\r\n\r\n")

        def test_c(self):
            assert self.fetch("/hello").code == 200

    result = run(Case)
    assert result.outcomes[0] == result.outcomes[-1] == "pass", result.report


@pytest.mark.parametrize("backend", BACKENDS)
def test_what_get_app_sets_up_lasts_for_the_class(backend):
    events = []

    class Case(AsyncHTTPTestCase, loop_scope="class", backends=[backend]):
        async def get_app(self):
            self.addCleanup(lambda: events.append(f"cleanup {self.upstream.started}"))
            self.upstream = await self.enterAsyncContext(TestServer(plain_asgi))
            self.own_url = self.get_url("/")
            return plain_asgi

        def test_a(self):
            self.addCleanup(events.append, "test's cleanup")
            assert self.fetch(self.upstream.make_url("/")).code == 200
            assert self.fetch(self.own_url).code == 200

        test_b = test_a

    run(Case).check("pass pass")
    assert events == ["test's cleanup", "test's cleanup", "cleanup False"]


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_server_does_not_keep_the_first_tests_context(backend):
    user = contextvars.ContextVar("user", default="nobody")

    async def who(request):
        return JSONResponse(user.get())

    class Case(AsyncHTTPTestCase, loop_scope="class", backends=[backend]):
        def get_app(self):
            return Starlette(routes=[Route("/", who)])

        def setUp(self):
            user.set(self.id())
            super().setUp()

        def test_a(self):
            assert self.fetch("/").json == "nobody"

        test_b = test_a

    run(Case).check("pass pass")


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    ("phase", "outcomes"), [("startup", "error error"), ("shutdown", "pass pass error")]
)
def test_a_failed_lifespan_is_reported(backend, phase, outcomes):
    class Case(AsyncHTTPTestCase, loop_scope="class", backends=[backend]):
        def get_app(self):
            self.get_http_port()
            return failing_in(phase)

        def test_a(self):
            assert self.fetch("/").code == 404

        test_b = test_a

    result = run(Case).check(outcomes)
    assert result.report.count(f"Boom: {phase}") >= outcomes.count("error")
