"""`StallWatch`: end a wait for a host that can't answer, as nothing runs the test's loop."""

from collections.abc import Callable, Sequence

from asynctest_kit.clocks.watchdog import Alarm
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.core.running_test import RunningTest
from asynctest_kit.network.entrance import Entrance

_LOOKS = 10


class StallWatch:
    """A watch that fails `test`, and drops the connections, when a client has waited too long."""

    def __init__(
        self, test: RunningTest, entrances: Sequence[Entrance], release: Callable[[], None]
    ) -> None:
        self._test = test
        self._entrances = entrances
        self._release = release
        self._seconds = test.timeout
        self._looks = 0
        self._arrivals = 0
        self._alarm = Alarm(self._seconds / _LOOKS, self._look)

    def cancel(self) -> None:
        """Stop watching."""
        self._alarm.cancel()

    def _look(self) -> float | None:
        entrances = list(self._entrances)
        before, self._arrivals = self._arrivals, sum(e.conditions.arrivals for e in entrances)
        is_stopped = before == self._arrivals and not self._test.loop.running
        stalled = [each for each in entrances if is_stopped and each.keeps_client_waiting()]
        self._looks = self._looks + 1 if stalled else 0
        if self._looks < _LOOKS:
            return self._seconds / _LOOKS
        self._test.lost.add(
            DeadlineExceeded(
                f"A client waited for {stalled[0].conditions.label} for {self._seconds:g} seconds. "
                "A host runs on the test's loop, which is stopped while synchronous test code "
                "waits for a subprocess, a driver in C, a lock, a queue or a loop of its own. Make "
                "the test async, and make that call on a thread: `await asyncio.to_thread(...)`."
            )
        )
        for entrance in entrances:
            entrance.shut()
        self._release()
        return None
