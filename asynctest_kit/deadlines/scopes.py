"""Limits in real time for a block of code, on any loop or none.

The async ones are anyio's cancel scopes, cancelled by the watchdog. anyio's own deadlines follow
the loop's clock, which may be virtual. A plain async test does not import this module.
"""

import _thread
import contextlib
import contextvars
import sys
from types import FrameType, TracebackType
from typing import Self

from anyio import CancelScope

from asynctest_kit.backends.portable import current_backend
from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import Interrupted, timed_out
from asynctest_kit.deadlines import hang_report, interrupt, private_apis

private_apis.load_anyio_for_asyncio()


class TimeLimit:
    """A `with` block in async code that is cancelled, silently, after `seconds` of real time."""

    expired = False
    _rang = False
    _scope: CancelScope | None = None

    def __init__(self, seconds: float) -> None:
        self._seconds = seconds

    def __enter__(self) -> Self:
        self._alarm = Alarm(self._seconds, self._ring)
        self.prepare_to_wait()
        return self

    def prepare_to_wait(self) -> None:
        """Make the rest of the block cancellable. Call it outside any inner cancel scope."""
        if self._scope is None:
            backend = current_backend()
            self._task, self._schedule = backend.current_task(), backend.scheduler()
            self._scope = CancelScope().__enter__()
            if self._rang:
                self._expire()

    def _ring(self) -> None:
        self._rang = True
        if self._scope is not None:
            with contextlib.suppress(RuntimeError):  # the loop has closed
                contextvars.Context().run(self._schedule, self._expire)

    def _expire(self) -> None:
        if self._scope is not None:
            self.expired = True
            self._scope.cancel()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> bool:
        self._alarm.cancel()
        del self._alarm  # it refers back to this object
        if (scope := self._scope) is None:
            return False
        self._scope = self._task = None
        # The collector closes an abandoned coroutine outside its task, where anyio would raise.
        return kind is not GeneratorExit and bool(scope.__exit__(kind, error, traceback))


class Deadline(TimeLimit):
    """A `TimeLimit` whose expiry raises DeadlineExceeded, with a report of what was stuck."""

    _report = "Something blocked the loop until then. max_block names such calls."

    def __init__(self, seconds: float, what: str, hint: str = "") -> None:
        self._seconds = seconds
        self._what = what
        self._hint = hint

    def _expire(self) -> None:
        if self._scope is not None:
            self._report = hang_report.waiting(current_backend().tasks(), self._task)
        super()._expire()

    def __exit__(  # type: ignore[override]
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        caught = TimeLimit.__exit__(self, kind, error, traceback)
        # A block that swallowed its cancellation, or ended before it came, has still run late.
        if self._rang and (caught or error is None):
            raise timed_out(self._what, self._seconds, self._hint, self._report) from None


class LazyDeadline(Deadline):
    """A `Deadline` for a block that often never waits. It must call `prepare_to_wait` if it does.

    Most requests in memory are such blocks, and the cancel scope is a fifth of their time.
    """

    def __enter__(self) -> Self:
        self._alarm = Alarm(self._seconds, self._ring)
        return self


class BlockingDeadline:
    """A `with` block of synchronous code that is interrupted after `seconds` of real time."""

    _interrupter: interrupt.Interrupter | None = None

    def __init__(self, seconds: float, what: str, hint: str = "") -> None:
        self._seconds = seconds
        self._what = what
        self._hint = hint

    def __enter__(self) -> Self:
        interrupt.install()
        self._thread_id = _thread.get_ident()
        # The caller's caller, so that a block in the `with` statement's own frame is reached.
        self._base: FrameType | None = sys._getframe(1).f_back
        self._alarm = Alarm(self._seconds, self._ring)
        return self

    def _ring(self) -> float | None:
        if (base := self._base) is None:
            return None
        if self._interrupter is None:
            self._interrupter = interrupt.Interrupter(self._thread_id, base, self._what)
        return None if self._base is None else self._interrupter.fire()

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._base = None
        self._alarm.cancel()
        del self._alarm  # it refers back to this object
        if self._interrupter is None:
            return
        self._interrupter.withdraw()
        if error is None or isinstance(error, Exception | Interrupted):
            report = hang_report.blocked(self._interrupter.stack, "It")
            cause = error if isinstance(error, Exception) else None
            raise timed_out(self._what, self._seconds, self._hint, report) from cause
