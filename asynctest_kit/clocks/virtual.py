"""Virtual time: a clock that jumps to the next timer when nothing else can happen.

Invariants:
- Time never runs backwards, and stands still while the loop has work.
- A jump needs an idle loop, no ready I/O, and nothing at work outside the loop.
- While one is at work the clock runs at real speed, so timers race it as they would for real.
"""

import math
from collections.abc import Callable

from asynctest_kit.clocks.outside_work import OutsideWork
from asynctest_kit.introspection.real_time import now

#: Real seconds between looks at whatever holds the clock.
POLL = 0.005


class VirtualClock:
    """The clock of a test with `virtual_time=True`. It starts at 0."""

    def __init__(self) -> None:
        self._now = 0.0
        self._autojump = True
        self._outside = OutsideWork()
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

    def idle(self, next_timer: float) -> float:
        """Jump to `next_timer` if that is safe. Return the real seconds to wait for I/O first."""
        self._catch_up()
        if not self._autojump or next_timer == math.inf:
            return math.inf
        self._holder, settle = self._outside.survey()
        moment = now()
        if self._holder:
            self._quiet_since = None
            self._real_speed = (moment, next_timer)
            return max(0.0, min(POLL, next_timer - self._now))
        if settle is not None:
            if self._quiet_since is None:
                # Work that ended during the survey has left I/O, which the loop must poll for.
                self._quiet_since = moment
                return min(POLL, settle)
            if (remaining := self._quiet_since + settle - moment) > 0:
                return min(POLL, remaining)
        self._now = max(self._now, next_timer)
        return 0.0

    def _catch_up(self) -> None:
        if self._real_speed is not None:
            (since, next_timer), self._real_speed = self._real_speed, None
            self._now = max(self._now, min(next_timer, self._now + now() - since))

    def explain(self) -> str:
        """Say, for a hang report, why the clock is not jumping."""
        state = f"The virtual clock stands at {self._now:g}"
        if not self._autojump:
            return f"{state}. autojump is off, so only clock.advance() moves it."
        if not self._holder:
            return f"{state}."
        return (
            f"{state}. It can't jump past {self._holder}. End that first, or move the clock with "
            "clock.advance()."
        )

    def close(self) -> None:
        """Stop watching for work outside the loop."""
        self._outside.close()
