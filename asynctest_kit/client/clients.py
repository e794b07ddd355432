"""`TestClient` and `AsyncTestClient`: one way to make requests, in memory or over a socket."""

import threading
from collections.abc import Callable, Coroutine, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, Self, Unpack, overload

from asynctest_kit.apps.running_calls import APP_GRACE
from asynctest_kit.backends.portable import running_backend, spawn
from asynctest_kit.client.base import BaseClient
from asynctest_kit.client.session import ClientOptions
from asynctest_kit.client.sync_bridge import (
    SyncRunner,
    Timeout,
    refuse_running_loop,
    run_inline,
    run_on,
)
from asynctest_kit.client.target import Target
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.core.running_test import RunningTest, current_test, default_timeout
from asynctest_kit.http.headers import HeadersInput
from asynctest_kit.http.options import FetchOptions, RequestOptions
from asynctest_kit.http.response import Response
from asynctest_kit.settings import BACKENDS
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.shutdown import own_driver
from asynctest_kit.supervision.supervisor import current_driver

Pending = Coroutine[Any, Any, Response]

# Before its shutdown, an app gets a grace to end its calls, and another once they are cancelled.
_CLOSING_GRACES = 2 * APP_GRACE
_NOT_AWAITED = (
    "A request was never made",
    "self.http_client and other AsyncTestClients return a coroutine, and this test called one from "
    "synchronous code. Use self.fetch(path, method=...) or a TestClient, or make the test "
    "`async def` and await the request.",
)


class AsyncTestClient(BaseClient[Pending]):
    """An async context manager for requests on the caller's loop, asyncio or trio.

    `app` is an app, a `TestServer` or a base URL. An ASGI or WSGI app runs in memory unless
    `transport="socket"`. Entering runs the app's lifespan, and starts a server that isn't running.
    """

    #: Whether the client has been entered or started, and not yet closed.
    started = False

    def __init__(
        self, app: Any, headers: HeadersInput | None = None, **options: Unpack[ClientOptions]
    ) -> None:
        super().__init__(Target(app, headers, options, inline=False))

    async def start(self) -> None:
        """Open the client. `async with` calls this."""
        if self.started:
            raise RuntimeError("This client is open already. Close it first.")
        await self._target.open()
        self.started = True

    async def close(self) -> None:
        """Disconnect, and stop what `start` started. Safe to repeat.

        Outside the kit's test cases, this raises the app errors that no response revealed.
        """
        self.started = False
        await self._target.close()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.close()

    def request(self, method: str, path: str = "/", **options: Unpack[RequestOptions]) -> Pending:
        """Make a request with any method. Await the result."""
        return self._request(method, path, options, _advise_on_awaiting())

    async def _request(
        self, method: str, path: str, options: Mapping[str, Any], advised: RunningTest | None
    ) -> Response:
        if advised is not None:
            _withdraw_advice(advised)
        return await self._flow(method, path, options).fetch()

    _request.__qualname__ = "AsyncTestClient.request"  # for the report that it was never awaited

    async def wait_for_background(self, timeout: Timeout = None) -> None:
        """Wait for what the app does after its responses, such as Starlette's background tasks."""
        await self._background_ended(self._seconds(timeout))

    @overload
    def fetch(
        self, url: str, callback: None = None, **options: Unpack[FetchOptions]
    ) -> Pending: ...

    @overload
    def fetch(
        self, url: str, callback: Callable[[Response], object], **options: Unpack[FetchOptions]
    ) -> None: ...

    def fetch(
        self, url: str, callback: Callable[[Response], object] | None = None, **options: Any
    ) -> Pending | None:
        """Make a request in Tornado's style: await it, or have `callback` take the response.

        With a callback the request runs in the background, and what it raises fails the test.
        """
        method, raise_error = options.pop("method", "GET"), options.pop("raise_error", False)
        if callback is not None and not callable(callback):
            raise TypeError(f"{callback!r} is no callback. Give the method as method=.")
        flow = self._flow(method, url, options)

        async def fetch() -> Response:
            if advised is not None:
                _withdraw_advice(advised)
            response = await flow.fetch()
            if raise_error:
                response.raise_for_status()
            if callback is not None and isinstance(result := callback(response), Coroutine):
                await result
            return response

        name = fetch.__qualname__ = f"fetch({url!r})"
        advised = _advise_on_awaiting() if callback is None else None
        if callback is None:
            return fetch()
        if running_backend() is not None:
            spawn(fetch, name=name)
        else:
            _test_driver_for("fetch() with a callback").loop.spawn(fetch, name)
        return None

    @contextmanager
    def _blocking(self) -> Iterator[SyncRunner]:
        refuse_running_loop()
        yield run_on(_test_driver_for("A plain `with` on an AsyncTestClient"))


class TestClient(BaseClient[Response]):
    """A synchronous client. Its arguments are those of `AsyncTestClient`.

    Inside `with`, one lifespan and one loop span its requests. Without, each has its own. The loop
    is that of the running test case; with none, or with a `backend`, the client makes one.
    """

    _run: SyncRunner | None = None
    _entered: ExitStack | None = None
    _thread = 0

    def __init__(
        self,
        app: Any,
        headers: HeadersInput | None = None,
        *,
        backend: str | None = None,
        **options: Unpack[ClientOptions],
    ) -> None:
        super().__init__(Target(app, headers, options, inline=True))
        if backend not in (None, *BACKENDS):
            raise ValueError(f"backend={backend!r} must be one of {', '.join(BACKENDS)}.")
        self._backend = backend
        self._turn = threading.RLock()

    def __enter__(self) -> Self:
        if self._entered is not None:
            raise RuntimeError("This client is open already, and `with` blocks on it cannot nest.")
        with ExitStack() as stack:
            stack.enter_context(self._opened())
            self._entered = stack.pop_all()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def close(self) -> None:
        """End what `with` began. Safe to repeat.

        Outside the kit's test cases, this raises the app errors that no response revealed.
        """
        stack, self._entered = self._entered, None
        if stack is not None:
            stack.close()

    def request(self, method: str, path: str = "/", **options: Unpack[RequestOptions]) -> Response:
        """Make a request with any method."""
        if self._target.inline:  # the short way: there is nothing to start or to stop
            try:
                return run_inline(self._flow(method, path, options).fetch)
            finally:
                self._end_inline()
        with self._my_turn():
            alone = self._run is None
            with self._blocking() as run:
                flow = self._flow(method, path, options)
                response = run(flow.fetch, flow.timeout)
                if not alone:
                    self._wait_at_end_of_test()
                elif self.server is not None and not self._target.started_server:
                    run(partial(self._let_background_end, flow.timeout), flow.timeout)
                return response

    def wait_for_background(self, timeout: Timeout = None) -> None:
        """Wait for what the app does after its responses, such as Starlette's background tasks."""
        if self._run is not None and not self._target.inline:
            seconds = self._seconds(timeout)
            with self._blocking() as run:
                run(partial(self._background_ended, seconds), seconds)

    async def _let_background_end(self, seconds: float) -> None:
        try:
            await self._background_ended(seconds)
        except DeadlineExceeded:
            pass  # the response is whole, and the server reports such work when it closes

    def _wait_at_end_of_test(self) -> None:
        """A client from `setUpClass` has a loop of its own, which the test's end would not run."""
        test = current_test()
        if test and self._session.background and self._finish_background not in test.last_waits:
            test.last_waits.append(self._finish_background)

    def _finish_background(self) -> None:
        if self._run is not None and self._thread == threading.get_ident():
            calls = self._target.calls
            self._run(calls.finish_background, calls.patience() + _CLOSING_GRACES)

    @contextmanager
    def _blocking(self) -> Iterator[SyncRunner]:
        if self._target.inline:  # nothing is shared, so streams may overlap, on any thread
            try:
                yield run_inline
            finally:
                self._end_inline()
            return
        if self._entered is not None and self._thread != threading.get_ident():
            raise RuntimeError(
                "This client's loop belongs to the thread that entered its `with` block. Give "
                "each thread a client, or interleave requests with AsyncTestClient."
            )
        with self._my_turn(), ExitStack() as stack:
            yield self._run or stack.enter_context(self._opened())

    @contextmanager
    def _opened(self) -> Iterator[SyncRunner]:
        with ExitStack() as stack:
            run: SyncRunner = run_inline
            if not self._target.inline:
                refuse_running_loop()
                run = run_on(self._driver(stack))
            seconds = max(self._session.timeout or 0, default_timeout())
            run(self._target.open, seconds)
            self._run, self._thread = run, threading.get_ident()
            try:
                yield run
            finally:
                self._run = None
                run(self._target.close, self._target.calls.patience() + seconds + _CLOSING_GRACES)

    def _my_turn(self) -> AbstractContextManager[object]:
        """Threads share a client only outside `with`, and then open it one at a time."""
        return self._turn if self._entered is None else nullcontext()

    def _end_inline(self) -> None:
        if self._entered is None:
            self._target.calls.lost.raise_pending()

    def _driver(self, stack: ExitStack) -> Driver:
        driver = current_driver()
        on_main = threading.current_thread() is threading.main_thread()
        if driver is not None and on_main and self._backend in (None, driver.backend):
            return driver
        return stack.enter_context(own_driver(self._backend or "asyncio"))


def _advise_on_awaiting() -> RunningTest | None:
    """In synchronous code, have a failure explain the coroutine. Return the test, if so."""
    if running_backend() is not None or (test := current_test()) is None:
        return None
    test.notes.append(_NOT_AWAITED)
    return test


def _withdraw_advice(test: RunningTest) -> None:
    if _NOT_AWAITED in test.notes:
        test.notes.remove(_NOT_AWAITED)


def _test_driver_for(what: str) -> Driver:
    if (driver := current_driver()) is None:
        raise RuntimeError(
            f"{what} needs the loop of one of the kit's test cases. Elsewhere use TestClient in "
            "synchronous code, and `await` or `async with` in async code."
        )
    return driver
