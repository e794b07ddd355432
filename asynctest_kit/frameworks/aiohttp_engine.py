"""The live server for an aiohttp app: aiohttp's own runner and protocol."""

import asyncio
import functools
import inspect
from collections.abc import Callable
from typing import Any
from weakref import WeakSet

from aiohttp import helpers, web
from aiohttp.payload import Payload

from asynctest_kit.apps.engine import Engine, check_options, use_real_clock
from asynctest_kit.apps.error_capture import ErrorCapture, escaped_cancellation, is_apps_own
from asynctest_kit.apps.running_calls import APP_GRACE
from asynctest_kit.core.running_test import default_timeout
from asynctest_kit.deadlines.scopes import Deadline, TimeLimit
from asynctest_kit.patches.replacing import shadow
from asynctest_kit.sockets.listener import Listener


class AiohttpEngine(Engine):
    """A server for an Application, a low-level `web.Server`, a bare handler or a ready runner.

    `native` is the runner.
    """

    async def start(self) -> None:
        use_real_clock(helpers, "rfc822_formatted_time")
        self.native = runner = self._make_runner()
        try:
            with Deadline(default_timeout(), "The app's start-up"):
                await runner.setup()
        except Exception:
            await self._clean_up()  # leaves the cleanup contexts that were entered
            raise
        server = runner.server
        assert server is not None
        self._connection_tasks: WeakSet[asyncio.Task[None]] = WeakSet()
        self._server, self._handler = server, server.request_handler
        server.request_handler = self._handle
        self._listener = Listener(self.sock, server, self.ssl_context)

    def stop_accepting(self) -> None:
        self._listener.stop_accepting()

    async def disconnect(self) -> None:
        await self._listener.disconnect()

    async def settle(self) -> None:
        await super().settle()
        await self._end_connection_tasks()

    async def stop(self) -> None:
        await self.disconnect()
        # Side by side, as a handler may be waiting for one of the app's on_shutdown hooks.
        draining = asyncio.create_task(self.calls.drain())
        try:
            await self._clean_up()
        finally:
            self._server.request_handler = self._handler
            await draining
            await self._end_connection_tasks()

    async def _end_connection_tasks(self) -> None:
        # One that is discarding an unread body does not notice that its connection has gone.
        if lingering := [task for task in self._connection_tasks if task.cancel()]:
            with TimeLimit(APP_GRACE):
                await asyncio.wait(lingering)

    def _make_runner(self) -> web.BaseRunner:
        # aiohttp would only log a misspelt option, and then serve without any of them.
        check_options(self.options, _option_names(), "aiohttp")
        if isinstance(self.app, web.Application):
            return web.AppRunner(self.app, **{"shutdown_timeout": 2 * APP_GRACE, **self.options})
        if not isinstance(self.app, web.Server | web.BaseRunner):
            options = dict(self.options)
            limit = options.pop("shutdown_timeout", 2 * APP_GRACE)
            return web.ServerRunner(web.Server(self.app, **options), shutdown_timeout=limit)
        if self.options:
            name = type(self.app).__name__
            raise ValueError(f"Give the server options to the {name} itself when you make it.")
        if isinstance(self.app, web.BaseRunner):
            return self.app
        return web.ServerRunner(self.app, shutdown_timeout=2 * APP_GRACE)

    async def _clean_up(self) -> None:
        with Deadline(default_timeout() + 4 * APP_GRACE, "The app's shutdown"):
            await self.native.cleanup()

    async def _handle(self, request: web.BaseRequest) -> Any:
        transport, task = request.transport, asyncio.current_task()
        assert task is not None
        capture = self.claim(transport and transport.get_extra_info("peername"))
        self._connection_tasks.add(request.task)
        self.calls.begin(capture, f"{request.method} {request.path_qs}", task.cancel)
        unwatch = _watch_ending(request.writer, capture)
        # aiohttp writes the response in this task, after the handler has returned.
        task.add_done_callback(functools.partial(self._end, capture))
        try:
            response = await self._handler(request)
        except web.HTTPException:
            raise
        except asyncio.CancelledError as error:
            if not task.cancelling():
                capture.record(escaped_cancellation(error), late=True)
            raise
        except Exception as error:
            if not capture.responded or type(error).__module__.startswith("aiohttp"):
                capture.disconnected |= transport is None or transport.is_closing()
            capture.record(error, late=request.writer.output_size > 0)
            raise
        finally:
            unwatch()
        if not hasattr(response, "prepare"):
            wrong = TypeError(f"An aiohttp handler returned {response!r}, not a response.")
            capture.record(wrong)
            raise wrong  # for a 500, which aiohttp 3.9 would not send
        if isinstance(getattr(response, "body", None), Payload):
            _watch_streaming(response, transport, capture)
        return response

    def _end(self, capture: ErrorCapture, task: asyncio.Task[Any]) -> None:
        error = None if task.cancelled() else task.exception()
        if error is not None and is_apps_own(error) and not isinstance(error, ConnectionError):
            capture.record(error, late=True)
        self.calls.end(capture)


def _watch_ending(writer: Any, capture: ErrorCapture) -> Callable[[], None]:
    """Notice a handler that ends its response itself, and goes on. Return how to stop."""
    write_eof = writer.write_eof

    async def write_and_note(*args: Any) -> None:
        await write_eof(*args)
        capture.responded = True

    return shadow(writer, "write_eof", write_and_note)


def _watch_streaming(
    response: web.StreamResponse, transport: asyncio.Transport | None, capture: ErrorCapture
) -> None:
    """aiohttp takes any ConnectionError from a body, an upstream's too, for the client leaving."""
    write_eof = response.write_eof

    async def write_or_record(*args: Any) -> None:
        del vars(response)["write_eof"]
        try:
            await write_eof(*args)
        except ConnectionError as error:
            if transport is not None and not transport.is_closing():
                capture.record(error, late=True)
            raise

    vars(response)["write_eof"] = write_or_record


@functools.cache
def _option_names() -> frozenset[str]:
    takers = (web.BaseRunner, web.Server, web.RequestHandler)
    parameters = [p for taker in takers for p in inspect.signature(taker).parameters.values()]
    return frozenset(each.name for each in parameters if each.kind is each.KEYWORD_ONLY) - {"loop"}
