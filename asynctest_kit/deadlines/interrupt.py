"""Break into a thread that is blocked past its deadline.

The main thread gets SIGURG, which ends system calls too. Nothing else in a test suite tends to
use it, and a stray one is ignored. Where that isn't possible (Windows, other threads, a test with
its own SIGURG handler) an exception is queued for the thread's next bytecode.
"""

import _thread
import contextlib
import math
import signal
import sys
import threading
from types import FrameType
from typing import Any

from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import Interrupted
from asynctest_kit.fallbacks import warn_once
from asynctest_kit.introspection import private_apis
from asynctest_kit.introspection.code_origin import frames_in_test, is_machinery
from asynctest_kit.introspection.real_time import now
from asynctest_kit.introspection.stacks import Stack, format_stack, frame_stack
from asynctest_kit.introspection.thread_frames import current_frames
from asynctest_kit.settings import wedge_listeners

RETRY = 0.2
# Each interrupt ends one blocking call, and a round of the loop may hold hundreds.
_QUICK_RETRY = 0.005
_GENTLE_TRIES = 2
_SECONDS_BEFORE_WARNING = 5.0

_SIGNAL = getattr(signal, "SIGURG", None) if hasattr(signal, "pthread_kill") else None
_aimed_at_main: list["Interrupter"] = []


def install() -> None:
    """Take the signal, if this is the main thread and nobody has it. A test may have reset it."""
    if _SIGNAL is not None and private_apis.signal_handler(_SIGNAL) == signal.SIG_DFL:
        with contextlib.suppress(ValueError):  # another thread
            private_apis.set_signal_handler(_SIGNAL, _on_signal)


def repeat_ctrl_c() -> None:
    """Send Ctrl-C to the main thread again, once the caller has returned."""
    caller = sys._getframe(1)

    def send() -> float | None:
        frame = current_frames().get(threading.main_thread().ident or 0)
        if any(each is caller for each in frames_in_test(frame)):
            return _QUICK_RETRY  # it would be dropped again
        if _SIGNAL is None:
            _thread.interrupt_main()
        else:
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        return None

    Alarm(_QUICK_RETRY, send)


def _on_signal(number: int, frame: FrameType | None) -> None:
    if _aimed_at_main:
        _aimed_at_main.pop().raise_here(frame)


class Interrupter:
    """An object that interrupts the calls which the frame `base` has made on one thread."""

    def __init__(self, thread_id: int, base: FrameType, what: str) -> None:
        self._thread_id = thread_id
        self._base: FrameType | None = base
        self._what = what
        self._raised = 0
        self._warn_at = now() + _SECONDS_BEFORE_WARNING
        #: How many tries in a row have found the loop's own code running.
        self.tries_in_machinery = 0
        self._queueing = _thread.allocate_lock()
        self._tracer: list[Any] = []
        #: Where the thread was first found blocked.
        self.stack: Stack = ()

    def fire(self) -> float:
        """Try once more, and return the seconds until the next try. Runs on the watchdog."""
        frame = current_frames().get(self._thread_id)
        if self._base is None:
            return RETRY
        self.tries_in_machinery = self.tries_in_machinery + 1 if is_machinery(frame) else 0
        if 0 < self.tries_in_machinery <= _GENTLE_TRIES:
            return RETRY  # probably a slow machine, not a block
        self.stack = self.stack or frame_stack(frame, self._base)
        if now() >= self._warn_at:
            self._warn_at = math.inf
            print(
                f"\n{self._what} is past its deadline and can't be interrupted here:\n"
                + format_stack(frame_stack(frame, self._base)),
                file=sys.__stderr__,
                flush=True,
            )
            for listener in wedge_listeners:
                listener()
        on_main = self._thread_id == threading.main_thread().ident
        if on_main and _SIGNAL is not None and private_apis.signal_handler(_SIGNAL) is _on_signal:
            _aimed_at_main[:] = [self]
            signal.pthread_kill(self._thread_id, _SIGNAL)
        else:
            if _SIGNAL is None:
                warn_once(
                    "this system has no SIGURG",
                    "a deadline can't interrupt a blocking system call, and waits for it to return",
                )
            with self._queueing:
                if self._base is not None:
                    private_apis.raise_in_thread(self._thread_id, Interrupted)
        return (
            _QUICK_RETRY if self._raised > _GENTLE_TRIES and not self.tries_in_machinery else RETRY
        )

    def raise_here(self, frame: FrameType | None) -> None:
        """Raise in `frame`, unless the wait is over. Runs in the signal handler."""
        if self._base is None or frame is self._base:
            return
        if is_machinery(frame) and self.tries_in_machinery <= _GENTLE_TRIES:
            return
        self._raised += 1
        if self._raised > _GENTLE_TRIES:
            self._raise_in_handlers(frame)
        raise Interrupted

    def _raise_in_handlers(self, frame: FrameType | None) -> None:
        # A retry loop with a bare `except:` swallows the interrupt. Its handler's own lines are
        # outside the `try`, and a trace function can raise there.
        def trace(frame: FrameType, event: str, argument: object) -> Any:
            if event == "line" and self._base is not None:
                raise Interrupted
            return trace

        self._tracer = self._tracer or [sys.gettrace()]
        while frame is not None and frame is not self._base:
            if not is_machinery(frame):
                frame.f_trace = trace
            frame = frame.f_back
        sys.settrace(lambda frame, event, argument: None)

    def withdraw(self) -> None:
        """Make sure that nothing is raised from now on. Runs on the interrupted thread."""
        self._base = None
        # A queued exception is caught, not cancelled: cancelling leaves a flag set in Python 3.11,
        # on which the next call spins for ever if a tracer such as coverage is on.
        try:
            with self._queueing:
                pass
            is_machinery(None)  # entering any Python function delivers it
        except Interrupted:
            pass
        if self._tracer:
            sys.settrace(self._tracer.pop())
