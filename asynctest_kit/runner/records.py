"""What a run produces: plain data that holds no test alive and can cross between processes."""

import unittest
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

Kind = Literal["error", "fail", "uxsuccess", "interrupted", "xfail", "skip", "success"]
_WORST_FIRST: tuple[Kind, ...] = ("error", "fail", "uxsuccess", "interrupted", "xfail", "skip")
FAILING = _WORST_FIRST[:3]

EXIT_FAILED = 1
EXIT_NO_TESTS = 5
EXIT_INTERRUPTED = 130


class Entry(NamedTuple):
    """One thing to say about a test or, if `subtest` has its parameters, one of its subtests."""

    kind: Kind
    text: str = ""
    subtest: str = ""


class Subject(NamedTuple):
    """A test, or something else that can fail, such as `setUpClass (module.Class)`."""

    id: str
    title: str
    description: str = ""
    is_test: bool = True

    @classmethod
    def other(cls, name: str) -> "Subject":
        """Return the subject for something that is not a test."""
        return cls(name, name, is_test=False)

    @property
    def scope(self) -> str:
        """The dotted name of the test, or of the class or module that a fixture belongs to."""
        if not self.is_test and self.id.endswith(")"):
            return self.id[:-1].partition(" (")[2]
        return self.id.removeprefix("unittest.loader._FailedTest.")


class Record(NamedTuple):
    """How a subject ended. A test that passed has no entries."""

    subject: Subject
    entries: Sequence[Entry]
    seconds: float = 0.0

    @classmethod
    def error_in(cls, what: str, message: str) -> "Record":
        """Return the record of an error that belongs to no test."""
        return cls(Subject.other(what), [Entry("error", message)])

    @property
    def status(self) -> Kind:
        """The worst of the entries."""
        if not self.entries:
            return "success"
        return min((entry.kind for entry in self.entries), key=_WORST_FIRST.index)


class Listener:
    """Something that follows a run. Each event does nothing unless it is overridden."""

    def planned(self, count: int, notes: Sequence[str]) -> None:
        """`count` tests were selected; `notes` say how."""

    def preparing(self, fixture: Subject) -> None:
        """A class or module fixture is about to run."""

    def started(self, subject: Subject) -> None:
        """A test is about to run. Parallel runs leave this out."""

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        """A subject has ended. If it failed, the arguments in `rerun` select it again."""


class _Finished(unittest.TestCase):
    """Stands for a test in the lists of a result, so that the test itself can be released."""

    def __init__(self, subject: Subject, subtest: str) -> None:
        super().__init__()
        self._id = f"{subject.id} {subtest}".rstrip()
        self._title = f"{subject.title} {subtest}".rstrip()

    def id(self) -> str:
        return self._id

    def __str__(self) -> str:
        return self._title


class Tally(unittest.TestResult, Listener):
    """The totals of a run, in unittest's form. It passes each event on to the reports."""

    def __init__(self, reports: Sequence[Listener]) -> None:
        super().__init__()
        self._reports = reports
        self.interrupted = False
        self.selected = 0

    def planned(self, count: int, notes: Sequence[str]) -> None:
        self.selected = count
        for report in self._reports:
            report.planned(count, notes)

    def started(self, subject: Subject) -> None:
        for report in self._reports:
            report.started(subject)

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        self.testsRun += record.subject.is_test and record.status != "interrupted"
        for entry in record.entries:
            test = _Finished(record.subject, entry.subtest)
            if entry.kind == "uxsuccess":
                self.unexpectedSuccesses.append(test)
            elif entry.kind != "interrupted":
                self._list_of(entry.kind).append((test, entry.text))
        for report in self._reports:
            report.finished(record, rerun)

    def _list_of(self, kind: Kind) -> list[Any]:
        lists = {"fail": self.failures, "skip": self.skipped, "xfail": self.expectedFailures}
        return lists.get(kind, self.errors)

    def wasSuccessful(self) -> bool:
        return super().wasSuccessful() and not self.interrupted


def exit_status(result: unittest.TestResult) -> int:
    """Return unittest's exit status for a result: a run that found no tests is no success."""
    if getattr(result, "interrupted", False):
        return EXIT_INTERRUPTED
    if not result.wasSuccessful():
        return EXIT_FAILED
    return 0 if result.testsRun or result.skipped else EXIT_NO_TESTS
