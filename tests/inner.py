"""Run a small test case inside a test, and look at how it went."""

import os
import subprocess
import sys
import unittest
from pathlib import Path

ROOT = Path(__file__).parent.parent
BACKENDS = ("asyncio", "uvloop", "trio")


class Events(unittest.TestResult):
    """Records each outcome as (method name, outcome, report)."""

    def __init__(self):
        super().__init__()
        self.events = []

    def _add(self, test, outcome, error=None):
        test = getattr(test, "test_case", test)
        report = self._exc_info_to_string(error, test) if isinstance(error, tuple) else error
        self.events.append((test.id().rpartition(".")[2], outcome, report or ""))

    def addSuccess(self, test):
        self._add(test, "pass")

    def addFailure(self, test, err):
        self._add(test, "fail", err)

    def addError(self, test, err):
        self._add(test, "error", err)

    def addSkip(self, test, reason):
        self._add(test, "skip", reason)

    def addExpectedFailure(self, test, err):
        self._add(test, "xfail", err)

    def addUnexpectedSuccess(self, test):
        self._add(test, "xpass")

    def addSubTest(self, test, subtest, err):
        if err is not None:
            self._add(test, "fail" if issubclass(err[0], AssertionError) else "error", err)

    @property
    def outcomes(self):
        return [outcome for _, outcome, _ in self.events]

    @property
    def names(self):
        return [name for name, _, _ in self.events]

    @property
    def report(self):
        return "\n".join(report for _, _, report in self.events)

    def check(self, outcomes, *fragments):
        """Assert the outcomes, given as words, and that the reports hold each fragment."""
        assert self.outcomes == outcomes.split(), f"{self.outcomes}\n{self.report}"
        for fragment in fragments:
            assert fragment in self.report, self.report
        return self


def run(*classes):
    """Run the tests of these classes, with their class fixtures."""
    result = Events()
    unittest.TestSuite(map(unittest.defaultTestLoader.loadTestsFromTestCase, classes)).run(result)
    return result


def python(*arguments, cwd=ROOT, input=None, **variables):
    """Run Python in a subprocess. Its two outputs are joined in `.stdout`."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={**os.environ, **variables},
        input=input,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=110,
    )
