"""Run tests under unittest or pytest, and write down each outcome as it comes."""

import json
import unittest
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

Status = Literal["passed", "skipped", "failed"]

_WORST_LAST = ("passed", "skipped", "failed")
# Bound now, as an outcome comes while the test's patches, perhaps of `open`, are still in place.
_open = open


class Outcome(NamedTuple):
    """How one test ended."""

    status: Status
    detail: str = ""


def read(path: Path) -> dict[str, Outcome]:
    """Return the outcomes in a recorder's file. A test that has several gets the worst."""
    outcomes: dict[str, Outcome] = {}
    for line in path.read_text().splitlines():
        test, status, detail = json.loads(line)
        earlier = outcomes.get(test)
        if earlier is None or _WORST_LAST.index(status) > _WORST_LAST.index(earlier.status):
            outcomes[test] = Outcome(status, detail)
    return outcomes


class Recorder:
    """Writes outcomes to `path`. If `only` names any tests, the others don't run.

    pytest also gets `flags`.
    """

    def __init__(self, path: Path, only: Collection[str] = (), flags: Sequence[str] = ()) -> None:
        self._path = path
        self._flags = flags
        self._only = only

    def add(self, test: str, status: Status, detail: str = "") -> None:
        """Record an outcome at once, so that a crash loses none."""
        with _open(self._path, "a") as file:
            print(json.dumps([test, status, detail]), file=file)

    def wants(self, test: str) -> bool:
        """Tell whether `test` is to run."""
        return not self._only or test in self._only

    def run_unittest(self, suite: unittest.TestSuite) -> None:
        """Run a unittest suite."""
        cases = [case for case in _cases_in(suite) if self.wants(case.id())]
        unittest.TestSuite(cases).run(_Result(self))

    def run_pytest(self, *arguments: str) -> None:
        """Run pytest. Only the plugins that `-p` or a conftest names are loaded."""
        import pytest

        fixed = ["-p", "no:cacheprovider", "--continue-on-collection-errors", "-q"]
        # A plugin that was swapped in is imported before pytest starts.
        fixed += ["-W", "ignore::pytest.PytestAssertRewriteWarning"]
        status = pytest.main([*fixed, *self._flags, *arguments], plugins=[_Plugin(self)])
        if status not in (pytest.ExitCode.OK, pytest.ExitCode.TESTS_FAILED):
            raise SystemExit(status)


def _cases_in(suite: unittest.TestSuite) -> Iterator[unittest.TestCase]:
    for each in suite:
        if isinstance(each, unittest.TestSuite):
            yield from _cases_in(each)
        else:
            yield each


class _Result(unittest.TestResult):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder
        self._running: str | None = None

    def startTest(self, test: unittest.TestCase) -> None:
        print(test.id(), flush=True)  # the log then shows which test hung or crashed
        self._running = test.id()

    def stopTest(self, test: unittest.TestCase) -> None:
        self._running = None

    def _add(self, test: unittest.TestCase, status: Status, detail: str = "") -> None:
        self._recorder.add(self._running or test.id(), status, detail)

    def addSuccess(self, test: unittest.TestCase) -> None:
        self._add(test, "passed")

    def addSkip(self, test: unittest.TestCase, reason: str) -> None:
        self._add(test, "skipped", reason)

    def addExpectedFailure(self, test: unittest.TestCase, err: Any) -> None:
        self._add(test, "skipped", "an expected failure")

    def addUnexpectedSuccess(self, test: unittest.TestCase) -> None:
        self._add(test, "failed", "an unexpected success")

    def addError(self, test: unittest.TestCase, err: Any) -> None:
        super().addError(test, err)
        self._add(test, "failed", self.errors.pop()[1])

    addFailure = addError

    def addSubTest(self, test: unittest.TestCase, subtest: unittest.TestCase, err: Any) -> None:
        if err is not None:
            self.addError(test, err)


class _Plugin:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder

    def pytest_collection_modifyitems(self, items: list[Any]) -> None:
        items[:] = [item for item in items if self._recorder.wants(item.nodeid)]

    def pytest_collectreport(self, report: Any) -> None:
        if report.failed:
            self._recorder.add(report.nodeid, "failed", report.longreprtext)

    def pytest_runtest_logreport(self, report: Any) -> None:
        if report.when == "call" or not report.passed:
            self._recorder.add(report.nodeid, report.outcome, report.longreprtext)
