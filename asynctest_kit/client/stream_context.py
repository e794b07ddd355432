"""The context managers that `stream()` and `websocket()` return."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack
from typing import TYPE_CHECKING, Generic, NoReturn, Protocol, TypeVar

from asynctest_kit.apps.error_capture import is_apps_own
from asynctest_kit.client.request_flow import Call
from asynctest_kit.client.sync_bridge import Run
from asynctest_kit.core.running_test import current_test, report_or_print

Async_co = TypeVar("Async_co", covariant=True)
Sync_co = TypeVar("Sync_co", covariant=True)


class Opener(Protocol[Async_co, Sync_co]):
    """Opens and closes one stream or WebSocket."""

    call: Call

    async def open(self) -> None: ...
    async def close(self) -> None: ...
    def for_async(self) -> Async_co: ...
    def for_sync(self, run: Run) -> Sync_co: ...


class Opening(Generic[Async_co, Sync_co]):
    """Use it with `async with` in async code, and with `with` in synchronous code.

    `blocking` gives the means to wait in synchronous code, for as long as it is entered.
    """

    _opener: Opener[Async_co, Sync_co] | None = None

    def __init__(
        self,
        make_opener: Callable[[], Opener[Async_co, Sync_co]],
        blocking: Callable[[], AbstractContextManager[Run]],
    ) -> None:
        self._make_opener = make_opener
        self._blocking = blocking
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

    async def __aenter__(self) -> Async_co:
        self._noticed = True
        opener = self._new_opener()
        await _open(opener)
        return opener.for_async()

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        assert self._opener is not None
        try:
            if error is None or is_apps_own(error):
                await self._opener.close()
        finally:
            self._opener.call.close()

    def __enter__(self) -> Sync_co:
        self._noticed = True
        with ExitStack() as stack:
            self._run = stack.enter_context(self._blocking())
            opener = self._new_opener()
            self._run(lambda: _open(opener), opener.call.timeout)
            self._stack = stack.pop_all()
        return opener.for_sync(self._run)

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        assert self._opener is not None
        with self._stack:
            self._run(lambda: self.__aexit__(kind, error, trace), self._opener.call.timeout)

    def _new_opener(self) -> Opener[Async_co, Sync_co]:
        if self._opener is not None:
            raise RuntimeError("This has been opened before. Call stream() or websocket() again.")
        self._opener = self._make_opener()
        return self._opener


async def _open(opener: Opener[object, object]) -> None:
    with opener.call.deadline():
        try:
            await opener.open()
        except BaseException:
            opener.call.close()
            raise
