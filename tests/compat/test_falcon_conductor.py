"""The conductor: lifespans, streams, and the events that an app gets and sends."""

import asyncio
import os
import time
from unittest import mock

import falcon
import falcon.asgi
import pytest

from asynctest_kit import AsyncTestCase
from asynctest_kit.compat import falcon as testing
from asynctest_kit.core.errors import DeadlineExceeded

START = {"type": "http.response.start", "status": 200}


def short_deadline():
    """The phase that is running keeps its deadline, and the waits inside it get this one."""
    return mock.patch.dict(os.environ, ASYNC_TEST_TIMEOUT="0.1")


def http_only(handler):
    async def app(scope, receive, send):
        if scope["type"] == "http":
            await handler(receive, send)

    return app


class Recorder:
    def __init__(self, failing=None):
        self.calls, self.failing = [], failing

    async def process_startup(self, scope, event):
        self.note("startup")

    async def process_shutdown(self, scope, event):
        self.note("shutdown")

    def note(self, phase):
        self.calls.append(phase)
        if phase == self.failing:
            raise KeyError("no database")


class TestLifespan(AsyncTestCase, check_leaks=True):
    async def test_requests_share_one_lifespan(self):
        recorder = Recorder()
        client = testing.TestClient(falcon.asgi.App(middleware=recorder))
        async with client as conductor:
            results = await asyncio.gather(conductor.get(), conductor.request("PUT", "/"))
            assert [result.status_code for result in results] == [404, 404]
            with pytest.raises(RuntimeError, match="can't be nested"):
                await client.__aenter__()
        assert recorder.calls == ["startup", "shutdown"]

    async def test_an_error_in_the_block_skips_shutdown(self):
        recorder = Recorder()
        with pytest.raises(ZeroDivisionError):
            async with testing.ASGIConductor(falcon.asgi.App(middleware=recorder)):
                raise ZeroDivisionError
        assert recorder.calls == ["startup"]

    async def test_a_failure_is_raised_with_its_reason(self):
        for phase in "startup", "shutdown":
            expected = f"(?s)^ASGI app returned lifespan.{phase}.failed. .*no database"
            with pytest.raises(RuntimeError, match=expected):
                async with testing.ASGIConductor(falcon.asgi.App(middleware=Recorder(phase))):
                    pass

    async def test_a_wsgi_app_is_refused(self):
        with pytest.raises(falcon.CompatibilityError, match="needs an ASGI app"):
            testing.ASGIConductor(falcon.App())

    async def test_the_lifespans_state_reaches_requests(self):
        class Middleware:
            async def process_startup(self, scope, event):
                scope["state"]["pool"] = "open"

            async def process_response(self, req, resp, resource, succeeded):
                resp.text = req.scope["state"]["pool"]

        async with testing.ASGIConductor(falcon.asgi.App(middleware=Middleware())) as conductor:
            assert (await conductor.get()).text == "open"


class TestStreams(AsyncTestCase, check_leaks=True):
    async def test_a_stream_is_read_as_it_comes_and_ends_with_a_disconnect(self):
        news, last = asyncio.Queue(), []

        async def handler(receive, send):
            await send(START)
            while text := await news.get():
                await send({"type": "http.response.body", "body": text, "more_body": True})
            while (event := await receive())["type"] == "http.request":
                pass
            last.append(event["type"])

        async with testing.ASGIConductor(http_only(handler)) as conductor:
            async with conductor.get_stream("/") as result:
                assert (result.status, await result.stream.read()) == ("200 OK", b"")
                for text in b"a", b"b", None:
                    news.put_nowait(text)
                assert (await result.stream.read(), await result.stream.read()) == (b"ab", b"")
                assert not last
            assert last == ["http.disconnect"]

    async def test_an_app_that_ends_before_its_response_is_no_hang(self):
        async def crashes(receive, send):
            raise KeyError("early")

        async def returns(receive, send):
            pass

        for handler, error in (crashes, KeyError), (returns, ConnectionError):
            async with testing.ASGIConductor(http_only(handler)) as conductor:
                with pytest.raises(error):
                    await conductor.get()
                with pytest.raises(error):
                    await self.enterAsyncContext(conductor.get_stream())

    async def test_a_hang_before_the_head_is_reported_and_ended(self):
        async def stuck(receive, send):
            await asyncio.Event().wait()

        conductor = testing.ASGIConductor(http_only(stuck))
        with short_deadline(), pytest.raises(DeadlineExceeded, match=r"(?s)GET /a .*>.stuck"):
            await conductor.get("/a")
        with short_deadline(), pytest.raises(DeadlineExceeded, match="not started its response"):
            await self.enterAsyncContext(conductor.get_stream())

    async def test_an_app_that_ignores_the_disconnect_is_reported(self):
        async def deaf(receive, send):
            await send(START)
            await asyncio.Event().wait()

        with short_deadline(), pytest.raises(DeadlineExceeded, match=r"(?s)goes on.*>.deaf"):
            async with testing.ASGIConductor(http_only(deaf)).get_stream():
                pass

    async def test_a_failed_assertion_is_not_hidden_by_an_app_that_goes_on(self):
        async def deaf(receive, send):
            await send(START)
            await asyncio.Event().wait()

        with short_deadline(), pytest.raises(KeyError, match="the real failure"):
            async with testing.ASGIConductor(http_only(deaf)).get_stream():
                raise KeyError("the real failure")


class TestEvents(AsyncTestCase):
    async def test_any_body_arrives_whole_in_chunks_no_larger_than_asked(self):
        for length in range(12):
            body = bytes(range(length))
            emit, events = testing.ASGIRequestEventEmitter(body, chunk_size=3), []
            while not events or events[-1].get("more_body"):
                events.append(await emit())
            chunks = [event.get("body", b"") for event in events]
            assert b"".join(chunks) == body
            assert b"" in chunks
            assert max(map(len, chunks)) <= 3

    async def test_the_client_leaves_when_told_or_when_its_time_comes(self):
        told = testing.ASGIRequestEventEmitter("unsent")
        assert not told.disconnected
        told.disconnect(exhaust_body=False)
        assert await told.emit() == {"type": "http.disconnect"}

        leaves_at = time.time() + 0.05
        timed = testing.ASGIRequestEventEmitter(disconnect_at=leaves_at)
        while (await timed())["type"] == "http.request":
            pass
        assert timed.disconnected
        assert time.time() > leaves_at - 0.01

    def test_a_chunk_size_that_could_never_finish_is_refused(self):
        with pytest.raises(ValueError, match="1 byte or more"):
            testing.ASGIRequestEventEmitter(b"x", chunk_size=0)

    async def test_the_lifespan_emitter_holds_shutdown_until_notified(self):
        condition, collect = asyncio.Condition(), testing.ASGIResponseEventCollector()
        scope = {"type": "lifespan", "asgi": {"version": "3.0", "spec_version": "2.0"}}
        emit = testing.ASGILifespanEventEmitter(condition)
        task = asyncio.create_task(falcon.asgi.App()(scope, emit, collect))
        await asyncio.sleep(0)
        assert [event["type"] for event in collect.events] == ["lifespan.startup.complete"]
        async with condition:
            condition.notify()
        await task
        assert collect.events[-1]["type"] == "lifespan.shutdown.complete"

    async def test_the_collector_refuses_what_asgi_forbids(self):
        for error, event in [
            (TypeError, {"type": 1}),
            (ValueError, {"type": "http.reply"}),
            (TypeError, START | {"status": "200"}),
            (TypeError, START | {"headers": [("a", b"b")]}),
            (ValueError, START | {"headers": [(b"Upper", b"b")]}),
            (ValueError, START | {"headers": [(b"a", b"b\r\nc: d")]}),
            (TypeError, {"type": "http.response.body", "body": "text"}),
            (TypeError, {"type": "http.response.body", "more_body": 1}),
        ]:
            with self.subTest(event), self.assertRaisesRegex(error, "^(ASGI:|Bad header) "):
                await testing.ASGIResponseEventCollector()(event)
