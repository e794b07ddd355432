"""The virtual clock with a request on loopback."""

import threading

import anyio
import httpx
import pytest

from asynctest_kit import AsyncHTTPSTestCase, AsyncHTTPTestCase
from tests.http_cases.test_cases import ROUTES
from tests.inner import run
from tests.servers.apps import HOUR, MAKERS, PAIRS, Probe

on_both_schemes = pytest.mark.parametrize("base", [AsyncHTTPTestCase, AsyncHTTPSTestCase])


def another_client(case):
    context = case.http_server.client_ssl_context or False
    return httpx.AsyncClient(base_url=case.get_url(""), verify=context, trust_env=False, timeout=30)


@on_both_schemes
@pytest.mark.parametrize("scope", ["test", "class"])
@pytest.mark.parametrize(
    ("kind", "backend", "transport"), [r for r in ROUTES if not {"wsgi", "uvloop"} & set(r)]
)
def test_a_handler_that_sleeps_an_hour_answers_at_once(app, base, scope, backend, transport):
    class Case(base, virtual_time=True, backends=[backend], transport=transport, loop_scope=scope):
        def get_app(self):
            return app

        def test(self):
            assert self.fetch("/nap").text == "rested"
            assert self.clock.time() == pytest.approx(HOUR, abs=5)

    run(Case).check("pass")


@on_both_schemes
@pytest.mark.parametrize(("kind", "backend"), [pair for pair in PAIRS if "uvloop" not in pair])
def test_a_clients_own_timeout_fires_only_when_it_should(base, kind, backend):
    class Case(base, virtual_time=True, backends=[backend]):
        def get_app(self):
            return MAKERS[kind](Probe())

        async def test(self):
            body = b"x" * 3_000_000
            async with another_client(self) as client:
                for _ in range(20):
                    assert (await client.get("/hello")).status_code == 200
                assert (await client.post("/echo", content=body)).content == body
                assert self.clock.time() < 30
                if kind != "wsgi":
                    with self.assertRaises(httpx.ReadTimeout):
                        await client.get("/nap")
                    assert 30 <= self.clock.time() < 60

    run(Case).check("pass")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_the_clock_waits_for_a_wsgi_call(backend):
    def slow(environ, start_response):
        threading.Event().wait(0.2)
        start_response("200 OK", [])
        return [b"done"]

    class Case(AsyncHTTPTestCase, virtual_time=True, backends=[backend]):
        def get_app(self):
            return slow

        async def test(self):
            with anyio.fail_after(30):
                assert (await self.fetch("/")).text == "done"

    run(Case).check("pass")
