"""Virtual time: a clock that jumps to the next timer when nothing else can happen.

Invariants:
- Time never runs backwards, and stands still while the loop has work.
- A jump needs an idle loop, no ready I/O, and no thread or subprocess at work.
- While one is at work the clock runs at real speed, so timers race it as they would for real.
"""

import math
import subprocess
from collections.abc import Callable

from asynctest_kit.loop import threads, watchdog
from asynctest_kit.loop.patching import after_each_call
from asynctest_kit.loop.threads import ThreadState

#: Real seconds between looks at the threads and subprocesses that hold the clock.
POLL = 0.005
# A thread that was just handed work looks the same as one that waits, until the system runs it.
_THREAD_SETTLE = 0.02
_SOCKET_SETTLE = 0.001


class VirtualClock:
    """The clock of a test with `virtual_time=True`. It starts at 0."""

    def __init__(self) -> None:
        self._now = 0.0
        self._autojump = True
        self._threads = threads.NewThreads()
        self._processes: list[subprocess.Popen[bytes]] = []
        self._stop_watching = after_each_call(subprocess.Popen, "__init__", self._processes.append)
        self._quiet_since: float | None = None
        self._real_speed: tuple[float, float] | None = None
        self._holder = ""
        self.wake_loop: Callable[[], object] = lambda: None

    def time(self) -> float:
        """Return the loop's time in seconds."""
        return self._now

    def advance(self, seconds: float) -> None:
        """Move the clock forward. Timers that fall due fire, in order, when the loop next runs."""
        if not 0 <= seconds < math.inf:
            raise ValueError(f"advance() takes a finite number of seconds from 0, not {seconds!r}.")
        self._now += seconds
        self.wake_loop()

    @property
    def autojump(self) -> bool:
        """Whether the clock moves by itself. If False, only `advance` moves it."""
        return self._autojump

    @autojump.setter
    def autojump(self, value: bool) -> None:
        self._autojump = value
        self.wake_loop()

    def stir(self) -> None:
        """Note that the loop has work."""
        self._quiet_since = None
        self._catch_up()

    def idle(self, next_timer: float, sockets: bool = False) -> float:
        """Jump to `next_timer` if that is safe. Return the real seconds to wait for I/O first."""
        self._catch_up()
        if not self._autojump or next_timer == math.inf:
            return math.inf
        self._holder, settle = self._survey()
        moment = watchdog.now()
        if self._holder:
            self._quiet_since = None
            self._real_speed = (moment, next_timer)
            return max(0.0, min(POLL, next_timer - self._now))
        if self._quiet_since is None:
            self._quiet_since = moment
        remaining = self._quiet_since + max(settle, sockets * _SOCKET_SETTLE) - moment
        if remaining > 0:
            return min(POLL, remaining)
        self._now = max(self._now, next_timer)
        return 0.0
