"""Requests to an ASGI app from async code, inside one run of its lifespan."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from typing import Any, Self

import falcon

from asynctest_kit.apps.asgi.lifespan import Lifespan, LifespanError
from asynctest_kit.backends.flag import Flag
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.compat.falcon import app_task
from asynctest_kit.compat.falcon.events import ASGIResponseEventCollector
from asynctest_kit.compat.falcon.helpers import Pairs, create_scope_ws
from asynctest_kit.compat.falcon.results import Result, StreamedResult
from asynctest_kit.compat.falcon.simulation import Simulation, overlay
from asynctest_kit.compat.falcon.websocket import WebSocketBlock
from asynctest_kit.compat.naming import named
from asynctest_kit.compat.user_owned_loop import skip_unless_asyncio
from asynctest_kit.core.running_test import default_timeout
from asynctest_kit.deadlines.loop_deadline import GRACE
from asynctest_kit.deadlines.scopes import Deadline, TimeLimit
from asynctest_kit.frameworks.detect import detect_kind


class _Lifespan(Lifespan):
    """A lifespan with Falcon's messages, and no shutdown after an error in its block."""

    async def _send(self, message: Mapping[str, Any]) -> None:
        await super()._send(message)
        if (kind := message["type"]).endswith(".failed"):
            self._error = LifespanError(f"ASGI app returned {kind}. {message.get('message', '')}")

    async def __aexit__(self, *exc_info: object) -> None:
        if exc_info[0] is None:
            return await super().__aexit__(*exc_info)
        self._task.cancel()
        with TimeLimit(GRACE / 4):
            await self._task.wait()


def with_default_headers(defaults: Pairs | None, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return a request's keywords with a client's headers under its own."""
    if not defaults:
        return keywords
    return keywords | {"headers": overlay(defaults, keywords.get("headers"))}


def _verb(method: str) -> Callable[..., Coroutine[Any, Any, Result]]:
    async def simulate(self: "ASGIConductor", path: str = "/", **kwargs: Any) -> Result:
        result: Result = await self.simulate_request(method, path, **kwargs)
        return result

    doc = f"Send a {method} request through `self.simulate_request`."
    return named(simulate, f"ASGIConductor.simulate_{method.lower()}", doc)


class ASGIConductor:
    """An async client for an ASGI app. `async with` runs the app's start-up and shutdown.

    `headers` go with every HTTP request that doesn't name them itself.
    """

    def __init__(self, app: Callable[..., Any], headers: Pairs | None = None) -> None:
        if detect_kind(app) != "asgi":
            raise falcon.CompatibilityError(
                f"A conductor needs an ASGI app, and {app!r} isn't one. Use TestClient's methods."
            )
        self.app: Any = app
        self._default_headers = headers
        self._lifespan = _Lifespan(app)

    async def __aenter__(self) -> Self:
        skip_unless_asyncio(current_backend().name, "ASGIConductor")
        self._lifespan = _Lifespan(self.app)
        await self._lifespan.__aenter__()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self._lifespan.__aexit__(*exc_info)

    async def simulate_request(self, *args: Any, **kwargs: Any) -> Any:
        """Return the `Result` of a request. The arguments are those of `simulate_request`."""
        # A stream comes this way too, so that an override prepares both kinds of request.
        streaming = kwargs.pop("_stream_result", False)
        request = Simulation(*args, **with_default_headers(self._default_headers, kwargs))
        return await self._perform(request, streaming)

    async def _perform(self, request: Simulation, streaming: bool = False) -> Any:
        receive, collector, head_known = request.emitter(), ASGIResponseEventCollector(), Flag()

        async def send(event: Mapping[str, Any]) -> None:
            await collector(event)
            head_known.set()

        scope = self._with_state(request.scope())
        task = app_task.start(self.app(scope, receive, send), str(request))
        if streaming:
            await _await_head(task, head_known, str(request))
        else:
            receive.disconnect()
        if not streaming or collector.status is None:
            await app_task.finish(task, str(request))
        if collector.status is None:
            cause = "returned" if request.asgi_disconnect_ttl else "saw the client disconnect"
            raise ConnectionError(f"{request} has no response: the app {cause} before sending one.")
        parts = collector.body_chunks, falcon.code_to_http_status(collector.status)
        if streaming:
            return StreamedResult(*parts, collector.headers, task, receive)
        return Result(*parts, collector.headers)

    @contextlib.asynccontextmanager
    async def simulate_get_stream(
        self, path: str = "/", **kwargs: Any
    ) -> AsyncIterator[StreamedResult]:
        """Open a GET request for an `async with` block, which reads its body as it comes."""
        result = await self.simulate_request("GET", path, _stream_result=True, **kwargs)
        try:
            yield result
        except GeneratorExit:  # the block was dropped, and nothing can be awaited any more
            raise
        except BaseException as error:
            await app_task.leave_block(result._task, error, result.finalize)
            raise
        await result.finalize()

    def simulate_ws(
        self, path: str = "/", timeout: float | None = None, **kwargs: Any
    ) -> WebSocketBlock:
        """Open a WebSocket for an `async with` block, with the keywords of `create_scope_ws`.

        `timeout` is the seconds that the app gets to accept, and to return after the close.
        """
        return WebSocketBlock(self.app, self._with_state(create_scope_ws(path, **kwargs)), timeout)

    def _with_state(self, scope: dict[str, Any]) -> dict[str, Any]:
        state = self._lifespan.state
        return {"state": dict(state)} | scope if state else scope

    get = simulate_get = _verb("GET")
    head = simulate_head = _verb("HEAD")
    post = simulate_post = _verb("POST")
    put = simulate_put = _verb("PUT")
    patch = simulate_patch = _verb("PATCH")
    delete = simulate_delete = _verb("DELETE")
    options = simulate_options = _verb("OPTIONS")
    request = simulate_request
    get_stream = simulate_get_stream
    websocket = simulate_ws


async def _await_head(task: "asyncio.Task[Any]", head_known: Flag, what: str) -> None:
    task.add_done_callback(lambda _: head_known.set())
    try:
        with Deadline(default_timeout(), what, "The app has not started its response."):
            await head_known.wait()
    except (Exception, asyncio.CancelledError):
        await app_task.abort(task)
        raise
