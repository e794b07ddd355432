"""The virtual clock of a test that runs under a schedule.

It differs from the plain virtual clock in four ways:
- It stands still while threads and servers work, for a moment, so that a run can be repeated.
- It moves a little while the loop spins, so that code which polls without sleeping gets its timer.
- When nothing could ever wake the loop, it has the next deadline pass at once.
- Moving it by hand ends the schedule's delays, which the test can't know of.
"""

import math

from asynctest_kit.clocks import watchdog
from asynctest_kit.clocks.virtual import VirtualClock
from asynctest_kit.introspection.real_time import now
from asynctest_kit.schedules.schedule import Schedule
from asynctest_kit.schedules.thread_results import ThreadResults
from asynctest_kit.schedules.variations import SAME_TIME

#: Real seconds for which the clock stands still while something outside the loop is at work.
PATIENCE = 0.25
_PATIENT_POLL = 0.0003
# Real seconds of silence before a deadlock is certain: data may be on its way between sockets.
_SILENCE = 0.02
# After this many rounds without a rest, each round takes this many virtual seconds.
_SPIN_ROUNDS, _ROUND_SECONDS = 200, 0.00002


class ScheduledClock(VirtualClock):
    """A virtual clock that follows `schedule`."""

    _moves_while_busy = True

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        self._schedule = schedule
        self._thread_results = ThreadResults(schedule)
        self._busy_rounds = 0
        self._held_since: float | None = None
        self._silent_since: float | None = None
        #: The time from which the test has moved the clock, since the last round.
        self._by_hand_since = math.inf

    def advance(self, seconds: float) -> None:
        self._by_hand_since = min(self._by_hand_since, self._now)
        super().advance(seconds)

    @property
    def autojump(self) -> bool:
        """Whether the clock moves by itself. If False, only `advance` moves it."""
        return not self._schedule.is_clock_manual

    @autojump.setter
    def autojump(self, value: bool) -> None:
        self._autojump, self._schedule.is_clock_manual = value, not value
        if not value:
            self._by_hand_since = -math.inf  # what is late already would never come
        self.wake_loop()

    def _take_back_delays(self) -> None:
        """Before a round, end the waits that the test has reason to think are over."""
        since, self._by_hand_since = self._by_hand_since, math.inf
        if since < math.inf:
            waits, self._schedule.late_ends = self._schedule.late_ends, []
            for each in (each for each in waits if each.chosen > self._now):
                if since < each.usual <= self._now + SAME_TIME:
                    each.take_back()
                else:
                    self._schedule.late_ends.append(each)

    def _move_to(self, moment: float) -> None:
        """Move the clock forward from inside the loop."""
        self._now = max(self._now, moment)

    def _count_round(self) -> None:
        """Note a round of the loop in which tasks run."""
        self._busy_rounds += 1
        self._silent_since = None
        if self._busy_rounds > _SPIN_ROUNDS and self.autojump:
            self._now += _ROUND_SECONDS
            if self._thread_results:
                self._thread_results.release_messages(self._now)
                self._thread_results.release_results(self._now)

    def idle(self, next_timer: float) -> float:
        self._busy_rounds = 0
        results, before = self._thread_results, self._now
        if results and results.release_messages(before):
            return self._go_on()
        is_waiting = bool(results)
        wait = super().idle(before if is_waiting else next_timer)
        if not self._holder:
            self._held_since = None
        elif self._is_patient():
            self._real_speed = None
            return _PATIENT_POLL
        # Threads that were at work together must deliver together, whichever ended first.
        if is_waiting and (wait == 0 or not self.autojump) and not results.has_news:
            results.release_results(self._now)
            return self._go_on()
        if results and not self._holder:  # it came while the clock was looking
            self._now = before
            return min(wait, _PATIENT_POLL)
        return self._watch_for_deadlock() if wait == math.inf and self.autojump else wait

    def _go_on(self) -> float:
        self.wake_loop()
        return 0.0

    def _is_patient(self) -> bool:
        if not self._schedule.is_patient:
            return False
        self._schedule.was_held = True
        self._held_since = self._held_since or now()
        if now() - self._held_since < PATIENCE:
            return True
        self._schedule.lost_patience = True
        return False

    def _watch_for_deadlock(self) -> float:
        if self._schedule.has_ended or not self._is_isolated():
            self._silent_since = None
        elif self._silent_since is None:
            self._silent_since = now()
        elif now() - self._silent_since >= _SILENCE:
            self._schedule.deadlocked = True
            watchdog.skip_to_next_alarm()
            return _PATIENT_POLL * 10
        return _SILENCE
