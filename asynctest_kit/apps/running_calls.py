"""`RunningCalls`: the calls of an app that are under way, in memory or on a live server.

A call that goes on after its whole response is *background work*. It is part of the test, so it is
waited for. Any other call that is left has lost its client, and gets only a moment to notice.
"""

import contextlib
import math
import sys
import threading
import warnings
from collections.abc import Awaitable, Callable, Iterator

from asynctest_kit.apps.error_capture import ErrorCapture, UnrevealedErrors, is_apps_own
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.core.errors import LeftBehind
from asynctest_kit.core.running_test import current_test, default_timeout
from asynctest_kit.deadlines import hang_report
from asynctest_kit.deadlines.scopes import TimeLimit
from asynctest_kit.introspection.code_origin import add_note
from asynctest_kit.introspection.real_time import now
from asynctest_kit.supervision.supervisor import current_driver

#: Real seconds that an app gets to end once its client has left, and again once cancelled.
APP_GRACE = 0.5

_STILL_RUNNING = "The app was still at work after its response"


class RunningCalls:
    """The set of an app's calls that have begun and not yet ended."""

    #: The timeout of the client that started the app, if it has one of its own.
    timeout: float | None = None

    def __init__(self) -> None:
        self.lost = UnrevealedErrors()
        self._calls: dict[ErrorCapture, tuple[str, Callable[[], object]]] = {}

    def begin(self, capture: ErrorCapture, name: str, cancel: Callable[[], object]) -> None:
        """Note that a call has started for the request `name`, and how to cancel it."""
        capture.running = True
        self._calls[capture] = name, cancel
        test = current_test()
        if test is not None and (note := (_STILL_RUNNING, self._advice)) not in test.notes:
            test.notes.append(note)
            # The client or the server may stay open after the test, and its work must not.
            if test.loop.running and threading.current_thread() is threading.main_thread():
                test.last_waits.append(self._finish_if_any)

    def end(self, capture: ErrorCapture) -> None:
        """Note that a call has returned. It is over once its follow-ups have ended too."""
        if capture.follow_ups:
            capture.responded = True
            capture.follow_ups[0].add_done_callback(lambda _: self.end(capture))
            return
        self._calls.pop(capture, None)
        capture.end()

    def patience(self) -> float:
        """Return the real seconds that background work gets."""
        if self.timeout is None or (current_test() is not None and self.timeout == math.inf):
            return default_timeout()
        return self.timeout if current_test() is None else max(self.timeout, default_timeout())

    async def finish_background(self) -> None:
        """Wait for the background work. Cancel what is unfinished in time, and say so."""
        if not self._background():
            return
        if (error := sys.exception()) is not None:  # it is leaving the client's `with` block
            if not is_apps_own(error):
                return
            add_note(error, f"\n{_STILL_RUNNING}:\n{self._advice()}")
        seconds = self.patience()
        with _outside_test_deadline(seconds + APP_GRACE):
            await self._wait(self._background, seconds)
            if not (unfinished := self._background()):
                return
            report = hang_report.waiting(current_backend().tasks())
            text = (
                f"The app's work after its response to {self._names()} was still running after "
                f"{seconds:g} seconds, and was cancelled.\n\n{report}"
            ).rstrip()
            for capture in unfinished:
                capture.responded = False  # one that ignores this is not waited for again
                self._cancel(capture)
            await self._wait(lambda: [each for each in unfinished if each.running], APP_GRACE)
        if (test := current_test()) is not None and test.options.check_leaks:
            test.lost.add(LeftBehind(text))
        else:
            warnings.warn(text, RuntimeWarning, stacklevel=1)

    async def drain(self) -> None:
        """End every call, once the clients have left. One that ignores this is left behind."""
        try:
            await self._wait(self._all, APP_GRACE)
            await self.finish_background()  # some call may have responded meanwhile
        finally:
            for capture in self._all():
                self._cancel(capture)
            if (test := current_test()) is not None:
                with contextlib.suppress(ValueError):
                    test.notes.remove((_STILL_RUNNING, self._advice))
        await self._wait(self._all, APP_GRACE)

    def _cancel(self, capture: ErrorCapture) -> None:
        self._calls[capture][1]()
        for task in capture.follow_ups:
            task.cancel()

    def _all(self) -> list[ErrorCapture]:
        return list(self._calls)

    def _background(self) -> list[ErrorCapture]:
        return [each for each in self._all() if each.responded]

    def _finish_if_any(self) -> Awaitable[None] | None:
        return self.finish_background() if self._background() else None

    def _names(self) -> str:
        return ", ".join(dict.fromkeys(self._calls[each][0] for each in self._background()))

    def _advice(self) -> str:
        return (names := self._names()) and (
            f"Its call for {names} had not ended when the test failed. If the test needs what the "
            "app does after it responds, such as a commit, set wait_for_app=True on the test "
            "class, the client or the request."
        )

    async def _wait(self, calls: Callable[[], list[ErrorCapture]], seconds: float) -> None:
        if calls():
            with TimeLimit(seconds):
                while running := calls():
                    for capture in running:
                        await capture.ended()


@contextlib.contextmanager
def _outside_test_deadline(seconds: float) -> Iterator[None]:
    """Stop the test's deadline for a block that ends by itself within `seconds`."""
    driver = current_driver()
    if driver is None or (deadline := driver.deadline) is None or seconds == math.inf:
        yield
        return
    began = now()
    deadline.postpone(seconds)
    try:
        yield
    finally:
        deadline.postpone(min(0, now() - began - seconds))
