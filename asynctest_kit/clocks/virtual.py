"""Virtual time: a clock that jumps to the next timer when nothing else can happen.

Invariants:
- Time never runs backwards, and stands still while the loop has work, unless that spins.
- A jump needs an idle loop, no ready I/O, and nothing at work outside the loop.
- While one is at work the clock runs at real speed, so timers race it as they would for real.
"""

import contextlib
import math
from collections.abc import Callable, Iterator

from asynctest_kit.clocks.connections import ANSWER_WAIT
from asynctest_kit.clocks.outside_work import LoopView, OutsideWork
from asynctest_kit.introspection.real_time import now

#: Real seconds between looks at whatever holds the clock.
POLL = 0.005

_HOLD = "a `with clock.hold():` block"
# A clock has raced ahead once it has passed this many seconds, at this many times real speed.
_FAR, _FAST = 10.0, 3.0
# A loop that has had work this often without a rest may be going round in circles. It is a prime,
# so that a look at every such step comes to each of a few tasks that take turns.
_SPIN = 101
# Seconds that time.monotonic() can't show, and that even time.time() can.
_TINY_JUMP, _NUDGE = 1e-9, 1e-6


class VirtualClock:
    """The clock of a test with virtual time. It starts at 0."""

    # For process_time: whether `time.time` and the like follow this clock, and how far they got.
    _is_followed = False
    _wall_reached_ns = 0
    _moves_while_busy = False
    #: How often the loop has had work since it was last idle.
    _stirs = 0
    #: How many of the last jumps were too short for any clock to show.
    _tiny_jumps = 0

    def __init__(self) -> None:
        self._now = 0.0
        self._autojump = True
        self._outside = OutsideWork()
        self._quiet_since: float | None = None
        self._real_speed: tuple[float, float] | None = None
        self._holder = ""
        self._holds: list[None] = []
        self._made_at = now()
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

    @contextlib.contextmanager
    def hold(self) -> Iterator[None]:
        """Run the clock at real speed inside a `with` block, for work that the kit can't see.

        Blocks may overlap, and any task or thread may enter one.
        """
        self._holds.append(None)
        try:
            yield
        finally:
            self._holds.pop()

    def ignore(self, what: object) -> None:
        """Let the clock jump past something from now on, however busy that is.

        `what` is a thread; a thread's name, in which `*` matches anything; a process, which is
        any object with a `pid`; or a server, as `(host, port)` or the path of its Unix socket.
        """
        self._outside.ignore(what)

    def _look_into(self, loop: LoopView) -> None:
        """Let the clock see what its loop waits for."""
        self._outside.loop = loop

    def _is_isolated(self) -> bool:
        """Tell whether it is sure that only the loop's own timers and ready I/O can wake it.

        Poll for I/O after a True: a thread may have handed in its result just before.
        """
        return not self._holds and self._outside.is_absent()

    def stir(self) -> None:
        """Note that the loop has work."""
        self._stirs += 1
        self._quiet_since = None
        self._catch_up()
        if self._holds and self._is_stuck():
            self._real_speed = now(), math.inf

    def idle(self, next_timer: float) -> float:
        """Jump to `next_timer` if that is safe. Return the real seconds to wait for I/O first."""
        self._stirs = 0
        self._catch_up()
        if not self._autojump or next_timer == math.inf:
            self._holder = ""
            return math.inf
        self._holder, settle = (_HOLD, None) if self._holds else self._outside.survey()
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
        self._tiny_jumps = self._tiny_jumps + 1 if next_timer - self._now < _TINY_JUMP else 0
        self._now = max(self._now, next_timer)
        if self._tiny_jumps > _SPIN:
            self._nudge()
        return 0.0

    def _is_stuck(self) -> bool:
        """Tell whether the clock would jump, if only the loop came to rest."""
        return self._stirs > _SPIN and self._autojump and not self._moves_while_busy

    def _may_be_spinning(self) -> bool:
        """Tell whether it is time to look if this step of the loop needs a `_nudge`."""
        return self._stirs % _SPIN == _SPIN - 1

    def _nudge(self) -> None:
        """Move by a moment, for code that keeps waiting for even less.

        Rounding leaves a rate limiter such a rest to wait for, and on real time that passes.
        """
        if self._autojump and not self._moves_while_busy:
            self._now += max(_NUDGE, math.ulp(self._now))
            self._tiny_jumps = 0

    def _catch_up(self) -> None:
        if self._real_speed is not None:
            (since, next_timer), self._real_speed = self._real_speed, None
            self._now = max(self._now, min(next_timer, self._now + now() - since))

    def explain(self) -> str:
        """Say, for a hang report, why the clock is not jumping."""
        state = f"The virtual clock stands at {self._now:g}"
        if not self._autojump:
            return f"{state}. autojump is off, so only clock.advance() moves it."
        sentences = [f"{state}."]
        if self._is_stuck() and not self._holds:
            sentences.append(
                "It can't jump, as the loop never rests. If a task polls with sleep(0), have it "
                f"sleep for a millisecond, or else let time pass in {_HOLD}."
            )
        elif self._holder == _HOLD:
            sentences.append(f"It runs at real speed inside {_HOLD}.")
        elif self._holder:
            sentences.append(
                f"It can't jump past {self._holder}. End that first, name it in clock.ignore(), "
                "or move the clock with clock.advance()."
            )
        if self._now > max(_FAR, _FAST * (now() - self._made_at)):
            sentences.append(
                "It has raced ahead. If it jumped past work that the kit can't see, wait for that "
                f"in {_HOLD}."
            )
            if not self._is_followed:
                sentences.append(
                    "If the code reads time.monotonic(), time.time() or datetime.now(), "
                    'use virtual_time="all", so that those follow it.'
                )
        return " ".join(sentences)

    def _take_note(self) -> str:
        """Return, once, what a failed test's report should say about the jumps so far, or ""."""
        connections = self._outside.connections
        peer, connections.gave_up_on = connections.gave_up_on, ""
        return peer and (
            f"The virtual clock stopped waiting for {peer}, which had not answered in "
            f"{ANSWER_WAIT:g} real seconds. To wait longer, make the request in {_HOLD}."
        )

    def close(self) -> None:
        """Stop watching for work outside the loop."""
        self._outside.close()
