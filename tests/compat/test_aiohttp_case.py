"""compat.aiohttp's AioHTTPTestCase."""

import asyncio

import pytest
from aiohttp import web

from asynctest_kit.compat.aiohttp import AioHTTPTestCase, TestClient, unittest_run_loop
from tests.inner import run


async def greet(request):
    return web.Response(text=request.headers.get("Name", "hello"))


async def stuck(request):
    await asyncio.Event().wait()  # nobody sets it


class App:
    async def get_application(self):
        app = web.Application()
        app.add_routes([web.get("/", greet), web.get("/stuck", stuck)])
        return app


class Hooks(App, AioHTTPTestCase):
    async def get_client(self, server):
        return TestClient(server, headers={"Name": "Ada"})

    async def test_async(self):
        assert self.loop is asyncio.get_running_loop()
        assert self.app is self.server.app is self.client.app
        assert await (await self.client.get("/")).text() == "Ada"

    def test_sync(self):
        assert self.loop.run_until_complete(self.client.get("/")).status == 200


@pytest.mark.parametrize(
    ("options", "outcomes"),
    [
        ({"strict": True, "check_leaks": True}, "pass"),
        ({"virtual_time": True}, "pass"),
        ({"loop_scope": "class"}, "pass"),
        ({"backends": ("asyncio", "trio", "uvloop")}, "pass skip pass"),
    ],
)
def test_class_options(options, outcomes):
    class Case(App, AioHTTPTestCase, **options):
        async def test(self):
            assert await (await self.client.get("/")).text() == "hello"

    run(Case).check(outcomes)


def test_a_hang_shows_the_handler():
    class Case(App, AioHTTPTestCase, timeout=0.5):
        async def test(self):
            await self.client.get("/stuck")

    run(Case).check("fail", "test timed out", "nobody sets it")


def test_lost_errors_count_only_under_strict():
    class Lenient(App, AioHTTPTestCase):
        async def test(self):
            self.loop.call_soon(int, "lost")
            await asyncio.sleep(0)

    class Strict(Lenient, strict=True):
        pass

    run(Lenient, Strict).check("pass error", "'lost'")


def test_the_server_closes_when_a_later_step_of_set_up_fails():
    clients = []

    class Case(App, AioHTTPTestCase):
        async def asyncSetUp(self):
            await super().asyncSetUp()
            clients.append(self.client)
            self.skipTest("no database")

        async def test(self):
            pass

    run(Case).check("skip")
    assert clients[0].server.closed and clients[0].session.closed


def test_the_older_names():
    events = []

    class Case(AioHTTPTestCase):
        def get_app(self):
            return web.Application()

        async def setUpAsync(self):
            await super().setUpAsync()
            events.append("up")

        async def tearDownAsync(self):
            await super().tearDownAsync()
            events.append(self.server.closed)

        with pytest.warns(DeprecationWarning, match="no longer needed"):

            @unittest_run_loop
            async def test(self):
                events.append((await self.client.get("/")).status)

    run(Case).check("pass")
    assert events == ["up", 404, True]


def test_a_case_without_an_app_says_what_to_define():
    class Case(AioHTTPTestCase):
        def test(self):
            pass

    run(Case).check("error", "RuntimeError", "get_application")
