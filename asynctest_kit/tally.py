"""Things that are counted while tests run, and that the runner reports at the end."""

from collections import Counter
from collections.abc import Callable, Mapping

_MEANINGS = {
    "warned": 'Lost errors that were only warnings, under strict="warn"',
    "explored": "Tests explored",
    "schedules": "Schedules run",
    "unexplored": "Tests that could not be explored, and ran in the usual order only",
    "other_token": "Tests that ran as usual, as ASYNC_TEST_SCHEDULE was made for another test",
}

#: The counts of this process that no runner has taken yet. The keys are those of `_MEANINGS`.
counts: Counter[str] = Counter()

#: Each is told, about once a second, the id of the test that is being explored and how far it is.
progress_listeners: list[Callable[[str, int, int], object]] = []


def take() -> dict[str, int]:
    """Return the counts so far, and start again from nothing."""
    taken = dict(counts)
    counts.clear()
    return taken


def describe(totals: Mapping[str, int]) -> list[str]:
    """Return a line of the summary for each count."""
    return [f"{text}: {totals[key]:,}." for key, text in _MEANINGS.items() if totals.get(key)]
