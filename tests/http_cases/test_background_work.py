"""What an app does after its response is part of the test, for every kind of app."""

import threading
import time
import warnings

import anyio
import falcon.asgi
import flask
import httpx
import pytest
import tornado.web
from aiohttp import web
from starlette.background import BackgroundTask
from starlette.responses import Response

from asynctest_kit import (
    AsyncHTTPTestCase,
    AsyncTestCase,
    AsyncTestClient,
    DeadlineExceeded,
    TestClient,
    TestServer,
    gen_test,
)
from asynctest_kit.apps import running_calls
from asynctest_kit.transports import asgi_exchange
from tests.http.support import http_only
from tests.http_cases.test_cases import ROUTES, on_both_transports
from tests.inner import run
from tests.servers.apps import HOUR

everywhere = pytest.mark.parametrize(("kind", "backend", "transport"), ROUTES)
for_each_server = pytest.mark.parametrize(
    ("kind", "backend", "transport"), [route for route in ROUTES if route[1] != "uvloop"]
)
#: Longer than the grace, which these tests shorten.
SLOW = 0.1


@pytest.fixture(autouse=True)
def short_grace(monkeypatch):
    monkeypatch.setattr(running_calls, "APP_GRACE", SLOW / 4)
    monkeypatch.setattr(asgi_exchange, "APP_GRACE", SLOW / 4)


class Work:
    """It takes `seconds`, and then raises `error` or is done."""

    def __init__(self, seconds=SLOW, error=None):
        self.seconds, self.error, self.done = seconds, error, False
        self.hurry = threading.Event()

    def send_mail_on_a_thread(self):
        self.hurry.wait(self.seconds)
        self._end()

    async def send_mail(self):
        with anyio.move_on_after(self.seconds):
            while not self.hurry.is_set():
                await anyio.sleep(0.005 if self.seconds < HOUR else HOUR)
        self._end()

    def _end(self):
        if self.error is not None:
            raise self.error
        self.done = True


@pytest.fixture
def endless():
    work = Work(60)
    yield work
    work.hurry.set()


def make_app(kind, work):
    if kind == "asgi":
        return http_only(Response("ok", background=BackgroundTask(work.send_mail)))
    if kind == "wsgi":
        app = flask.Flask("mail")

        @app.get("/mail")
        def view():
            response = flask.Response("ok")
            response.call_on_close(work.send_mail_on_a_thread)
            return response

        return app
    if kind == "tornado":

        class Mail(tornado.web.RequestHandler):
            async def get(self):
                self.finish("ok")
                await work.send_mail()

        return tornado.web.Application([("/mail", Mail)])

    async def handler(request):
        response = web.Response(text="ok")
        await response.prepare(request)
        await response.write_eof()
        await work.send_mail()
        return response

    app = web.Application()
    app.router.add_get("/mail", handler)
    return app


def mailing(kind, work, **options):
    class Mailing(AsyncHTTPTestCase, **options):
        def get_app(self):
            return make_app(kind, work)

        def test(self):
            # A short timeout in `options` is for the work. One full collection can outlast it.
            assert self.fetch("/mail", timeout=30).text == "ok"

    return Mailing


@everywhere
@pytest.mark.parametrize("loop_scope", ["test", "class"])
def test_a_late_error_fails_its_test(kind, backend, transport, loop_scope):
    # An error of this class is passed over only if the client left before its response.
    work = Work(error=ConnectionResetError("mail is broken"))
    case = mailing(kind, work, backends=[backend], transport=transport, loop_scope=loop_scope)
    assert run(case).check("error", "mail is broken").names[0].startswith("test")


@for_each_server
def test_unfinished_work_is_cancelled_with_a_warning(kind, backend, transport, endless):
    case = mailing(kind, endless, backends=[backend], transport=transport, timeout=0.4)
    with pytest.warns(RuntimeWarning, match=r"(?s)GET /mail was still running.*send_mail") as seen:
        run(case).check("pass")
    assert sum("still running" in str(each.message) for each in seen) == 1


@on_both_transports
def test_unfinished_work_is_a_leak(transport, endless):
    case = mailing("asgi", endless, transport=transport, timeout=0.4, check_leaks=True)
    run(case).check("fail", "LeftBehind", "GET /mail was still running", "send_mail")


@on_both_transports
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_in_virtual_time_an_hour_of_work_is_waited_for(transport, backend):
    work = Work(HOUR, KeyError("an hour later"))
    case = mailing("asgi", work, backends=[backend], transport=transport, virtual_time=True)
    run(case).check("error", "an hour later")


@on_both_transports
def test_the_wait_does_not_use_up_the_deadline_of_the_body(transport, endless):
    class Case(AsyncTestCase, timeout=0.5):
        async def test(self):
            async with AsyncTestClient(make_app("asgi", endless), transport=transport) as client:
                await client.get("/mail")

    with pytest.warns(RuntimeWarning, match="still running after 0.5 seconds"):
        run(Case).check("pass")


def test_the_body_still_has_a_deadline_after_the_wait():
    class Case(AsyncTestCase, timeout=0.5):
        async def test(self):
            async with AsyncTestClient(make_app("asgi", Work())) as client:
                await client.get("/mail")
            await anyio.sleep_forever()

    run(Case).check("fail", "test timed out after 0.5 seconds")


@on_both_transports
@pytest.mark.parametrize("client", ["async", "sync"])
def test_a_client_of_the_class_charges_the_error_to_the_right_test(transport, client):
    app = make_app("asgi", Work(error=KeyError("mail is broken")))

    class Case(AsyncTestCase, loop_scope="class"):
        @classmethod
        def setUpClass(cls):
            cls.sync = cls.enterClassContext(TestClient(app, transport=transport))

        @classmethod
        async def asyncSetUpClass(cls):
            cls.client = await cls.enterAsyncClassContext(AsyncTestClient(app, transport=transport))

        def test_1(self):
            if client == "sync":
                self.sync.get("/mail")
            else:
                self.io_loop.run_sync(lambda: self.client.get("/mail"))

        def test_2(self):
            pass

    run(Case).check("error pass", "mail is broken")


@pytest.mark.parametrize("kind", ["asgi", "wsgi", "tornado", "aiohttp"])
def test_work_for_another_client_is_waited_for_too(kind):
    class Case(AsyncTestCase):
        async def test(self):
            async with TestServer(make_app(kind, Work(error=KeyError("mail is broken")))) as server:
                async with httpx.AsyncClient(trust_env=False, verify=False) as client:
                    await client.get(server.make_url("/mail"))

    run(Case).check("error", "mail is broken")


@on_both_transports
def test_a_wsgi_generator_goes_on_after_its_last_byte(transport):
    def app(environ, start_response):
        start_response("200 OK", [("Content-Length", "2")])
        yield b"ok"
        time.sleep(SLOW)
        yield b""
        raise BrokenPipeError("mail is broken")

    class Case(mailing("wsgi", None), transport=transport):
        def get_app(self):
            return app

    run(Case).check("error", "mail is broken")


@on_both_transports
def test_a_with_block_waits_as_it_ends(transport):
    app = make_app("asgi", Work(error=KeyError("mail is broken")))
    with pytest.raises(KeyError, match="broken"), TestClient(app, transport=transport) as client:
        client.get("/mail")


@on_both_transports
def test_an_open_stream_is_not_waited_for(transport):
    @http_only
    async def deaf(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"x", "more_body": True})
        await anyio.sleep_forever()

    began = time.monotonic()
    with warnings.catch_warnings(), TestClient(deaf, transport=transport, timeout=60) as client:
        warnings.simplefilter("error", RuntimeWarning)
        assert next(client.stream("GET").__enter__().chunks()) == b"x"
    assert time.monotonic() - began < 30


@everywhere
def test_wait_for_app(kind, backend, transport):
    work = Work()

    class Case(mailing(kind, work), backends=[backend], transport=transport, wait_for_app=True):
        def test(self):
            self.fetch("/mail")
            assert work.done

    run(Case).check("pass")


@on_both_transports
def test_the_request_wins_over_the_client_and_that_over_the_test(transport):
    def waits(client=None, request=None):
        work = Work(60)
        app = make_app("asgi", work)
        with TestClient(app, transport=transport, wait_for_app=client) as opened:
            try:
                opened.get("/mail", wait_for_app=request, timeout=0.3)
            except DeadlineExceeded as error:
                assert "wait_for_app is on" in str(error) and "send_mail" in str(error)
                return True
            finally:
                work.hurry.set()
        return False

    class Case(mailing("asgi", Work())):
        def test(self):
            assert [waits(), waits(True), waits(False, True)] == [False, True, True]

        @gen_test(wait_for_app=True)
        def test_with_its_own_option(self):
            assert [waits(), waits(False), waits(True, False)] == [True, False, False]

    run(Case).check("pass pass")


@on_both_transports
def test_wait_for_app_covers_a_stream_that_is_read_to_its_end(transport, monkeypatch):
    monkeypatch.setattr("asynctest_kit.client.request_flow.APP_GRACE", SLOW / 4)
    work = Work()
    with TestClient(make_app("asgi", work), transport=transport, wait_for_app=True) as client:
        with client.stream("GET", "/mail") as response:
            response.read()
        assert work.done


@for_each_server
@pytest.mark.parametrize("running", [True, False])
def test_a_failure_names_the_option_only_while_the_call_runs(kind, backend, transport, running):
    work = Work(60 if running else 0)

    class Case(mailing(kind, work), backends=[backend], transport=transport):
        def test(self):
            self.addCleanup(work.hurry.set)
            self.fetch("/mail", wait_for_app=not running)
            self.fail("no row")

    report = run(Case).check("fail", "no row").report
    assert ("GET /mail had not ended" in report and "wait_for_app=True" in report) is running


@on_both_transports
def test_a_failure_that_leaves_the_with_block_names_it_too(transport):
    work = Work(60)
    with pytest.raises(KeyError) as caught:
        with TestClient(make_app("asgi", work), transport=transport) as client:
            client.get("/mail")
            threading.Timer(3 * SLOW, work.hurry.set).start()
            raise KeyError("no row")
    assert "wait_for_app=True" in "".join(caught.value.__notes__)


def app_that_schedules(how, work):
    if how == "quart":
        app = pytest.importorskip("quart").Quart("mail")  # not beside the oldest dependencies

        @app.get("/mail")
        async def view():
            app.add_background_task(work.send_mail)
            return "ok"

        return app

    if how == "sanic":
        sanic = pytest.importorskip("sanic")
        sanic.Sanic.test_mode = True
        app = sanic.Sanic("mail", configure_logging=False)

        @app.get("/mail")
        async def page(request):
            app.add_task(work.send_mail())
            return sanic.text("ok")

        return app

    class Mail:
        async def on_get(self, request, response):
            if how == "falcon":
                response.schedule(work.send_mail)
            else:
                response.schedule_sync(work.send_mail_on_a_thread)

    app = falcon.asgi.App()
    app.add_route("/mail", Mail())
    return app


@on_both_transports
@pytest.mark.parametrize("how", ["quart", "sanic", "falcon", "falcon on a thread"])
def test_tasks_that_a_framework_schedules_are_background_work(how, transport):
    work = Work()
    app = app_that_schedules(how, work)

    class Case(AsyncHTTPTestCase, transport=transport, loop_scope="class"):
        def get_app(self):
            return app

        def test_1_waited_for(self):
            self.fetch("/mail", wait_for_app=True)
            assert work.done

        def test_2_fails_late(self):
            work.error = ConnectionError("no mail server")
            self.fetch("/mail")

        async def test_3_is_not_blamed(self):
            await anyio.sleep(SLOW)

    run(Case).check("pass error pass", "no mail server")


@on_both_transports
@pytest.mark.parametrize("how", ["quart", "sanic", "falcon", "falcon on a thread"])
def test_wait_for_background_waits_for_a_scheduled_task(how, transport):
    work = Work()
    with TestClient(app_that_schedules(how, work), transport=transport) as client:
        client.get("/mail")
        client.wait_for_background()
        assert work.done


@pytest.mark.parametrize("how", ["quart", "sanic", "falcon"])
def test_a_scheduled_task_that_never_ends_is_cancelled_and_named(how):
    client = TestClient(app_that_schedules(how, Work(HOUR)), timeout=0.5)
    with pytest.warns(RuntimeWarning, match="GET /mail was still running"), client:
        client.get("/mail")


@on_both_transports
@pytest.mark.parametrize("framework", ["starlette", "litestar"])
@pytest.mark.parametrize("status", [500, 503])
def test_an_error_status_does_not_hide_an_error_in_background_work(framework, status, transport):
    work = Work(0, ConnectionError("no mail server"))

    app = http_only(Response("", status, background=BackgroundTask(work.send_mail)))
    if framework == "litestar":
        litestar = pytest.importorskip("litestar")
        task = pytest.importorskip("litestar.background_tasks").BackgroundTask(work.send_mail)

        @litestar.get("/", status_code=status, background=task)
        async def view() -> str:
            return ""

        app = litestar.Litestar([view], logging_config=None)

    class Case(AsyncHTTPTestCase, transport=transport):
        def get_app(self):
            return app

        def test(self):
            response = self.fetch("/")
            assert (response.code, response.app_error) == (status, None)

    run(Case).check("error", "no mail server")
