"""A schedule: the ways in which one run of a test departs from the usual order.

Wherever real life could go several ways, the loop asks the schedule, and 0 means the usual way.
A question is known by its kind, by the name of the function in which it arose, and by how often it
has arisen there. Line numbers play no part, so a schedule outlives most edits of the code, and
dropping one choice seldom changes the meaning of the others.
"""

import enum
import functools
import random
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from asynctest_kit.introspection.stacks import Stack

#: The virtual seconds by which one schedule may delay a test, in all. A timeout with more slack
#: than this never fires because of a schedule.
MAX_DELAY = 0.9


class Kind(enum.StrEnum):
    """What a choice is about. The letters are part of a token."""

    STALL = "b"
    TIE = "t"
    SLEEP = "s"
    JOB = "j"
    SOCKETS = "o"
    BATCH = "r"
    CANCEL = "c"
    NETWORK = "n"


class Question(NamedTuple):
    """One point of a run at which a choice is made."""

    kind: str
    site: str
    number: int


Choices = Mapping[Question, int]


class LateEnd(NamedTuple):
    """A wait that a choice has made longer."""

    usual: float
    chosen: float
    #: Has it end at the usual time after all. It is called on the loop, between two rounds.
    take_back: Callable[[], object]


@functools.lru_cache(maxsize=4096)
def short_hash(text: str, digits: int = 3) -> str:
    """Return a few hex digits for `text`, the same in every process."""
    return f"{zlib.crc32(text.encode(errors='replace')):08x}"[:digits]


class Schedule:
    """The answers for one run: those in `planned`, or random ones at the `rates` for each kind."""

    #: Whether short sleeps may take longer.
    stretches_sleeps = True
    #: The test moves the clock by hand, so a delay would never pass.
    is_clock_manual = False
    #: The clock has waited for work outside the loop.
    was_held = False
    #: The test is over, so nothing varies any more.
    has_ended = False
    #: Nothing could wake the loop, so the kit did not wait for the deadline.
    deadlocked = False
    #: Work outside the loop went on for so long that the clock had to run at real speed.
    lost_patience = False
    #: Is told of each choice that is taken.
    on_choice: Callable[[str], object] | None = None
    #: In a trial, says which timers wait for `delay` more once they are due. It takes the place
    #: of a sleep, or None for any other timer.
    is_spared: Callable[[Stack | None], bool] | None = None

    def __init__(
        self,
        planned: Choices | None = None,
        rates: Mapping[str, float] | None = None,
        seed: int = 0,
        is_patient: bool = True,
    ) -> None:
        self.planned = planned or {}
        self.seed = seed
        #: Whether the clock stands still for a moment while threads and servers work.
        self.is_patient = is_patient
        #: The choices that were not the usual ones, and each of them in words.
        self.taken: dict[Question, int] = {}
        self.story: list[str] = []
        #: How often each kind of question has arisen at each site.
        self.asked: dict[tuple[str, str], int] = {}
        #: For each kind, by how much the weights of its questions fall short of 1, in all.
        self.discounts: dict[str, float] = {}
        #: The waits whose delay a clock that is moved by hand must take back.
        self.late_ends: list[LateEnd] = []
        self.at_end: list[Callable[[], object]] = []
        self._rates = rates or {}
        self._random = random.Random(seed) if rates else None
        #: The seconds that the choices have added so far.
        self.delay = 0.0
        #: What the report calls the servers at some ports.
        self.host_names: dict[int, str] = {}

    def propose(self, kind: Kind, site: str, options: int, weight: float = 1.0) -> int:
        """Return 0 for the usual way, or one of `options` others. To go another way, `take` it.

        `site` is the name of a function, or any other text that is the same in every run. A
        `weight` below 1 makes a random schedule less likely to depart here.
        """
        if self.has_ended:
            return 0
        count = self.asked.get((kind, site), 0)
        self.asked[kind, site] = count + 1
        if weight < 1:
            self.discounts[kind] = self.discounts.get(kind, 0) + 1 - weight
        if self._random is not None:
            is_chosen = self._random.random() < self._rates.get(kind, 0) * weight
            answer = self._random.randint(1, options) if is_chosen else 0
        else:
            answer = (
                self.planned.get(Question(kind, short_hash(site), count), 0) if self.planned else 0
            )
        if not 0 < answer <= options:
            return 0
        self._proposal = Question(kind.value, short_hash(site), count), answer
        return answer

    def take(self, words: str, delay: float = 0.0) -> bool:
        """Record the last proposal, unless its `delay` is more than the schedule may add."""
        if self.delay + delay > MAX_DELAY or (delay and self.is_clock_manual):
            return False
        self.delay += delay
        question, answer = self._proposal
        self.taken[question] = answer
        self.story.append(words)
        if self.on_choice is not None:
            self.on_choice(words)
        return True

    def end(self) -> None:
        """Vary nothing from now on."""
        self.has_ended = True
        while self.at_end:
            self.at_end.pop()()
