"""Things that are counted while tests run, and that the runner reports at the end."""

from collections import Counter
from collections.abc import Mapping

_MEANINGS = {
    "warned": 'Lost errors that were only warnings, under strict="warn"',
    "explored": "Tests explored",
    "schedules": "Schedules run",
    "unexplored": "Tests that could not be explored, and ran in the usual order only",
}

#: The counts of this process that no runner has taken yet. The keys are those of `_MEANINGS`.
counts: Counter[str] = Counter()


def take() -> dict[str, int]:
    """Return the counts so far, and start again from nothing."""
    taken = dict(counts)
    counts.clear()
    return taken


def describe(totals: Mapping[str, int]) -> list[str]:
    """Return a line of the summary for each count."""
    return [f"{text}: {totals[key]:,}." for key, text in _MEANINGS.items() if totals.get(key)]
