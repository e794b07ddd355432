"""Compare a suite's outcomes on the kit with those on the original helpers."""

import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence

from conformance.recording import Outcome
from conformance.suite import Suite

_MISSING = Outcome("skipped", "It did not run.")
_RETRIES = 2
# More unlisted differences than this are no accident of timing.
_MOST_RETRIED = 10
_MOST_DETAILED = 10
_DETAIL_LINES = 15


class Comparison:
    """The outcomes of both sides, by test."""

    def __init__(
        self, suite: Suite, original: Mapping[str, Outcome], kit: Mapping[str, Outcome]
    ) -> None:
        self.suite = suite
        self._original = dict(original)
        self._kit = dict(kit)
        self._retried: list[str] = []

    @property
    def passes(self) -> list[str]:
        """The tests that pass on the original helpers."""
        return [test for test, outcome in self._original.items() if outcome.status == "passed"]

    @property
    def kept(self) -> int:
        """How many of those pass on the kit."""
        return sum(not self._differs(test) for test in self.passes)

    @property
    def differing(self) -> list[str]:
        """The tests that do worse on the kit."""
        return sorted(filter(self._differs, self._original.keys() | self._kit.keys()))

    @property
    def unlisted(self) -> list[str]:
        """Those of them that the suite gives no reason for."""
        return [test for test in self.differing if self.suite.reason_for(test) is None]

    def _differs(self, test: str) -> bool:
        before, after = (side.get(test, _MISSING).status for side in (self._original, self._kit))
        return before != after and (before == "passed" or after == "failed")

    def retry(self, run_on_kit: Callable[[Sequence[str]], Mapping[str, Outcome]]) -> None:
        """Run the unlisted differences again, as some of the peers' tests depend on timing."""
        for _ in range(_RETRIES):
            again = [test for test in self.unlisted if test in self._original and test in self._kit]
            if not 0 < len(again) <= _MOST_RETRIED:
                return
            for test, outcome in run_on_kit(again).items():
                if test in again and outcome.status == "passed":
                    self._kit[test] = outcome
                    self._retried.append(test)

    def problems(self) -> Iterator[str]:
        """Yield each reason why the suite does not conform."""
        total, suite = len(self.passes), self.suite
        if total < suite.fewest_passes:
            yield f"only {total:,} pass on the original, not {suite.fewest_passes:,} or more"
        if self.kept < suite.needed * total:
            yield f"under {suite.needed * 100:g}% pass on the kit"
        if self.unlisted:
            yield f"unlisted differences: {len(self.unlisted):,}"

    def figures(self) -> str:
        """Return the result in one line."""
        total = len(self.passes)
        return (
            f"{self.suite.title}: {self.kept:,} of the original's {total:,} passes "
            f"({self.kept / max(total, 1):.2%}; {self.suite.needed * 100:g}% needed): "
            f"{'; '.join(self.problems()) or 'ok'}"
        )

    def details(self) -> Iterator[str]:
        """Yield a paragraph for each test that needs a word."""
        for test in self.differing:
            if (reason := self.suite.reason_for(test)) is not None:
                yield f"listed: {test}\n    {reason}"
        for count, test in enumerate(self.unlisted):
            yield f"UNLISTED: {test}"
            if count < _MOST_DETAILED:
                lines = self._kit.get(test, _MISSING).detail.splitlines()[-_DETAIL_LINES:]
                yield textwrap.indent("\n".join(lines), "    ")
        for test in self._retried:
            yield f"passed only when run again: {test}"
        for test in self.passes:
            if test in self.suite.differences and not self._differs(test):
                yield f"listed, but passes: {test}"
        for test, outcome in self._original.items():
            if outcome.status == "failed":
                yield f"not counted, as it fails on the original: {test}"
