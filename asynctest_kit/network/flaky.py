"""`Flakiness`: the delays and faults that a schedule of the race finder chooses."""

import re
from collections.abc import Callable

import anyio

from asynctest_kit.network.traffic import Attempt
from asynctest_kit.schedules.schedule import Kind, LateEnd, Schedule
from asynctest_kit.schedules.variations import in_ms

#: The faults in one run, on all hosts together. So a third attempt always gets through.
MAX_FAULTS = 2

#: What the answers 1, 2 and so on mean, mildest first. Stored tokens depend on this order.
ANSWERS = (
    ("request", 0.01),
    ("response", 0.01),
    ("request", 0.3),
    ("response", 0.3),
    ("reset", 0.0),
    ("lose_response", 0.0),
    ("truncate", 0.0),
    ("hang", 0.0),
)

# A part of a path with a digit may be a random id, which would differ in a replay.
_IDS = re.compile(r"(?<=/)[^/]*\d[^/]*")

#: Puts a kind of fault, and the attempt that it hits, into words.
Story = Callable[[str, str], str]


class Flakiness:
    """The questions that the flaky hosts of one run ask `schedule`, on the loop's thread."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule
        self._faults = 0

    def refuses(self, host: str, story: Story) -> bool:
        """Decide whether a connection is refused."""
        is_chosen = self._schedule.propose(Kind.NETWORK, f"{host} connect", 1)
        return bool(is_chosen) and self._take_fault(story("refuse", ""))

    def vary(self, attempt: Attempt, host: str, story: Story) -> None:
        """Give `attempt` a delay or a fault, if the schedule has one for it."""
        site = f"{host} {_IDS.sub('*', attempt.what)}"
        if not (answer := self._schedule.propose(Kind.NETWORK, site, len(ANSWERS))):
            return
        name, seconds = ANSWERS[answer - 1]
        if name == "request":
            words = f"{attempt.what} reached {host} {in_ms(seconds)} late"
            attempt.delay = seconds if self._schedule.take(words, seconds) else 0.0
        elif name == "response":
            words = f"the response of {host} to {attempt.what} came {in_ms(seconds)} late"
            attempt.response_delay = seconds if self._schedule.take(words, seconds) else 0.0
        elif self._take_fault(story(name, attempt.what)):
            attempt.fault = name

    async def be_late(self, seconds: float) -> None:
        """Wait for a delay that `vary` has chosen, unless the test takes the clock in hand."""
        if not self._schedule.is_clock_manual:
            moment, is_over = anyio.current_time(), anyio.Event()
            self._schedule.late_ends.append(LateEnd(moment, moment + seconds, is_over.set))
            with anyio.move_on_after(seconds):
                await is_over.wait()

    def _take_fault(self, words: str) -> bool:
        is_taken = self._faults < MAX_FAULTS and self._schedule.take(words)
        self._faults += is_taken
        return is_taken
