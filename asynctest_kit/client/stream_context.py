"""The context managers that `stream()` and `websocket()` return."""

from collections.abc import Awaitable, Callable
from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, Generic, NoReturn, TypeVar

from asynctest_kit.apps.error_capture import is_apps_own
from asynctest_kit.client.request_flow import RequestFlow
from asynctest_kit.client.sync_bridge import SyncRunner
from asynctest_kit.core.running_test import current_test, report_or_print

Async = TypeVar("Async")
Sync = TypeVar("Sync")


class StreamContext(Generic[Async, Sync]):
    """A stream or WebSocket that is not yet open. Open it with `async with`, or `with`.

    `start` opens it, and returns what `async with` gives and how to close that. `to_sync` makes
    from it what `with` gives.
    `blocking` gives the means to wait in synchronous code, for as long as it is entered.
    """

    _flow: RequestFlow | None = None

    def __init__(
        self,
        make_flow: Callable[[], RequestFlow],
        start: Callable[[RequestFlow], Awaitable[tuple[Async, Callable[[], Awaitable[None]]]]],
        to_sync: Callable[[Async, SyncRunner], Sync],
        blocking: Callable[[], AbstractContextManager[SyncRunner]],
    ) -> None:
        self._make_flow, self._start = make_flow, start
        self._to_sync, self._blocking = to_sync, blocking
        self._noticed = False
        self._test = current_test()

    def __del__(self) -> None:
        # Like a forgotten await: no request was made, and the test could pass without one.
        if not self._noticed and self._test is not None and self._test is current_test():
            problem = "stream() or websocket() was never opened with `with` or `async with`."
            report_or_print(RuntimeError(problem), "the test")

    if not TYPE_CHECKING:  # a type checker should still know that the name is missing

        def __getattr__(self, name):
            self._noticed = True
            raise AttributeError(
                f"This stream or WebSocket is not open, so it has no {name!r}. Use what `with` "
                "or `async with` gives: `with client.websocket(path) as socket:`."
            )

    def __await__(self) -> NoReturn:
        self._noticed = True
        raise TypeError("A stream or WebSocket is not awaited. Open it with `async with`.")

    async def __aenter__(self) -> Async:
        self._noticed = True
        return await self._open(self._new_flow())

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        assert self._flow is not None
        try:
            if error is None or is_apps_own(error):
                await self._close()
        finally:
            self._flow.close()

    def __enter__(self) -> Sync:
        self._noticed = True
        with ExitStack() as stack:
            self._run = stack.enter_context(self._blocking())
            flow = self._new_flow()
            opened = self._run(lambda: self._open(flow), flow.timeout)
            self._stack = stack.pop_all()
        return self._to_sync(opened, self._run)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        assert self._flow is not None
        with self._stack:
            self._run(lambda: self.__aexit__(kind, error, trace), self._flow.timeout)

    def _new_flow(self) -> RequestFlow:
        if self._flow is not None:
            raise RuntimeError("This has been opened before. Call stream() or websocket() again.")
        self._flow = self._make_flow()
        return self._flow

    async def _open(self, flow: RequestFlow) -> Async:
        with flow.deadline():
            try:
                opened, self._close = await self._start(flow)
            except BaseException:
                flow.close()
                raise
        return opened
