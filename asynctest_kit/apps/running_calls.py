"""`RunningCalls`: the calls of an app that are under way, in memory or on a live server."""

from collections.abc import Callable

from asynctest_kit.apps.error_capture import ErrorCapture, UnrevealedErrors
from asynctest_kit.backends.flag import Flag
from asynctest_kit.deadlines.scopes import TimeLimit

#: Real seconds that an app gets to end once its client has left, and again once cancelled.
APP_GRACE = 0.5


class RunningCalls:
    """The set of an app's calls that have begun and not yet ended."""

    def __init__(self) -> None:
        self.lost = UnrevealedErrors()
        self._cancellers: dict[ErrorCapture, Callable[[], object]] = {}

    def begin(self, capture: ErrorCapture, cancel: Callable[[], object]) -> None:
        """Note that a call has started, and how to cancel it."""
        capture.call_over = Flag()
        self._cancellers[capture] = cancel

    def end(self, capture: ErrorCapture) -> None:
        """Note that a call is over."""
        self._cancellers.pop(capture, None)
        if capture.call_over is not None:
            capture.call_over.set()

    async def drain(self) -> None:
        """Let the calls end, then cancel the rest. One that ignores this is left behind."""
        try:
            await self._wait()
        finally:
            for cancel in list(self._cancellers.values()):
                cancel()
        await self._wait()

    async def _wait(self) -> None:
        if self._cancellers:
            with TimeLimit(APP_GRACE):
                while self._cancellers:
                    await next(iter(self._cancellers)).ended()
