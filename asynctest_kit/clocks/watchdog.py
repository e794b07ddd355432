"""The watchdog: one thread that rings the alarm of every deadline in the process.

Invariants:
- Setting an alarm is a set insertion; the thread is woken only for one due before its next look.
- Alarms don't use a loop's timers, so virtual time and blocked loops can't affect them.
- While a debugger has the program stopped, every alarm is pushed back.
- The thread is unknown to `threading`, so suites that count their threads don't see it.
"""

import _thread
import math
import os
import traceback
from collections.abc import Callable

from asynctest_kit.introspection import debugger
from asynctest_kit.introspection.real_time import now

TICK = 0.1


class Alarm:
    """A call of `ring` on the watchdog's thread, after `seconds` of real time.

    If `ring` returns a number, it is called again after that many seconds.
    """

    __slots__ = ("due", "ring")

    def __init__(self, seconds: float, ring: Callable[[], float | None]) -> None:
        self.due = now() + seconds
        self.ring = ring
        if seconds != math.inf:
            _watchdog.alarms.add(self)
            if self.due < _watchdog.next_look:
                _watchdog.wake()

    def cancel(self) -> None:
        """Stop ringing. A ring that has begun may still finish."""
        _watchdog.alarms.discard(self)


def skip_to_next_alarm() -> None:
    """Bring every alarm forward by the time left until the soonest, which then rings."""
    alarms = _watchdog.alarms.copy()
    if alarms and (left := min(alarm.due for alarm in alarms) - now()) > 0:
        for alarm in alarms:
            alarm.due -= left
        _watchdog.wake()


class _Watchdog:
    def __init__(self) -> None:
        self.alarms: set[Alarm] = set()
        self.next_look = math.inf
        self._bell = _thread.allocate_lock()
        self._started = _thread.allocate_lock()

    def wake(self) -> None:
        if self._started.acquire(blocking=False):
            _thread.start_new_thread(self._watch, (now(),))
        try:
            self._bell.release()
        except RuntimeError:
            pass  # already rung

    def _watch(self, last_look: float) -> None:
        while True:
            # Until the next look is known, every new alarm must ring the bell.
            self.next_look = math.inf
            moment = now()
            if self.alarms and _was_paused(moment - last_look):
                for alarm in self.alarms.copy():
                    alarm.due = max(alarm.due + moment - last_look, moment + TICK)
            last_look = moment
            soonest = moment + TICK
            for alarm in self.alarms.copy():
                soonest = min(soonest, alarm.due if alarm.due > moment else self._ring(alarm))
            self.next_look = soonest
            self._bell.acquire(timeout=max(0.0, soonest - now()))

    def _ring(self, alarm: Alarm) -> float:
        again = None
        try:
            if alarm in self.alarms:
                again = alarm.ring()
        except Exception:  # every other deadline depends on this thread
            traceback.print_exc()
        if again is None:
            self.alarms.discard(alarm)
            return math.inf
        alarm.due = now() + again
        return alarm.due


def _was_paused(since_last_look: float) -> bool:
    try:
        # debugpy stops every thread, this one too.
        return (since_last_look > 3 * TICK and debugger.stops_all_threads()) or debugger.is_paused()
    except Exception:  # every deadline depends on this thread
        traceback.print_exc()
        return False


_watchdog = _Watchdog()


def _forget_thread() -> None:
    global _watchdog
    _watchdog = _Watchdog()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_thread)
