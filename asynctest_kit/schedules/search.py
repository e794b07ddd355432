"""Choose the schedules to try, and make one that fails as small as it can be."""

import itertools
import random
from collections.abc import Callable, Iterator

from asynctest_kit.schedules.schedule import Choices, Kind, Schedule

# How many departures of one kind a schedule aims for. Most races need only one or two.
_AIMS = (1, 1, 2, 3, 5, 10)
_HIGHEST_RATE = 0.6
# Each schedule leaves some kinds alone, as one kind of trouble can hide another: work that is
# cancelled never meets its timeout.
_SHARE_OF_SCHEDULES = {Kind.STALL: 0.75, Kind.CANCEL: 0.4}
_USUAL_SHARE = 0.6
_RENUMBERINGS = 3


class RandomSchedules:
    """A repeatable series of random schedules, fitted to the size of the test."""

    def __init__(self, seed: str) -> None:
        self._random = random.Random(seed)
        self._questions: dict[str, float] = {}

    def learn(self, finished: Schedule) -> None:
        """Note how many questions of each kind a run has asked."""
        counts = {kind: -discount for kind, discount in finished.discounts.items()}
        for (kind, _), count in finished.asked.items():
            counts[kind] = counts.get(kind, 0) + count
        for kind, total in counts.items():
            self._questions[kind] = max(total, self._questions.get(kind, 0))

    def next_rates(self) -> tuple[dict[str, float], int]:
        """Return the rates and the seed of the next schedule."""
        rng, seen = self._random, sorted(self._questions)
        kinds = [k for k in seen if rng.random() < _SHARE_OF_SCHEDULES.get(Kind(k), _USUAL_SHARE)]
        rates = {
            kind: min(_HIGHEST_RATE, rng.choice(_AIMS) / self._questions[kind])
            for kind in kinds or seen
        }
        return rates, rng.getrandbits(24)


def shrink(choices: Choices, still_fails: Callable[[Choices], Choices | None]) -> Choices:
    """Return the fewest and mildest choices found that still fail.

    `still_fails` runs some, and returns those that were met, or None if the run did not fail.
    """
    tried: set[frozenset[object]] = set()
    improved = True
    while improved:
        improved = False
        for candidate in _simpler(choices):
            if (key := frozenset(candidate.items())) not in tried:
                tried.add(key)
                if (met := still_fails(candidate)) is not None:
                    choices, improved = met, True
                    break
    return choices


def _simpler(choices: Choices) -> Iterator[Choices]:
    items = list(choices.items())
    size = len(items)
    while size:
        for start in range(0, len(items), size):
            yield dict(items[:start] + items[start + size :])
        size = size // 2
    if len(items) <= 6:  # two choices may cancel out, so that neither can be dropped alone
        yield from ({question: answer} for question, answer in items)
        # One choice may only have led to the question of another, as a fault leads to a retry.
        for (early, _), (late, answer) in itertools.combinations(items, 2):
            if (early.kind, early.site) == (late.kind, late.site):
                yield {key: each for key, each in items if key != late} | {early: answer}
                # Without the first, the rounds that it skipped ask the same question too.
                rest = {key: each for key, each in items if key not in (early, late)}
                for more in range(1, _RENUMBERINGS + 1):
                    yield rest | {late._replace(number=late.number + more): answer}
    for question, answer in items:
        for milder in sorted({1, answer // 2, answer - 1} - {0, answer}):
            yield {**choices, question: milder}
