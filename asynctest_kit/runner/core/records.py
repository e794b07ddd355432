"""The results of a run, as plain data that keeps no test alive and can be sent as JSON."""

import unittest
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from asynctest_kit.runner.core.ids import owner_of, printable

Kind = Literal["error", "fail", "uxsuccess", "interrupted", "xfail", "skip", "success"]
_WORST_FIRST: tuple[Kind, ...] = ("error", "fail", "uxsuccess", "interrupted", "xfail", "skip")
FAILING = _WORST_FIRST[:3]

EXIT_FAILED = 1
EXIT_NO_TESTS = 5
EXIT_INTERRUPTED = 130


class Entry(NamedTuple):
    """One outcome of a test or, if `subtest` has its parameters, of one of its subtests."""

    kind: Kind
    text: str = ""
    subtest: str = ""
    #: The name of the exception's class, and one line about the exception, if there was one.
    error_type: str = ""
    message: str = ""


class Subject(NamedTuple):
    """A test, or something else that can fail, such as `setUpClass (module.Class)`."""

    id: str
    title: str
    description: str = ""
    is_test: bool = True
    #: The dotted name of the test's class, if the id begins with it. The rest may hold dots too.
    owner: str = ""

    @classmethod
    def of(cls, test: Any, description: str = "") -> "Subject":
        """Return the subject for a test."""
        name, title = test.id(), str(test)
        title = title if name.isprintable() else printable(title)
        return cls(name, title, description, True, owner_of(test, name))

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
    """The result of one subject. A test that passed has no entries."""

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


class Plan(NamedTuple):
    """The number of tests that were selected, and notes for the user on how."""

    size: int = 0
    notes: Sequence[str] = ()
    #: The suite has tests, but this shard got none of them. That is no reason to fail.
    is_empty_shard: bool = False
    #: Says which tests only pytest can run, if there are any.
    passed_over: str = ""


class Listener:
    """An object that is told what happens in a run. Each method does nothing by default."""

    def planned(self, plan: Plan) -> None:
        """The tests have been selected."""

    def preparing(self, subject: Subject) -> None:
        """A class or module fixture is about to run."""

    def started(self, subject: Subject) -> None:
        """A test is about to run. Parallel runs leave this out."""

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        """A subject has ended. If it failed, the arguments in `rerun` select it again."""

    def exploring(self, name: str, done: int, total: int) -> None:
        """The test with this id has run `done` of its `total` schedules."""

    def counted(self, counts: Mapping[str, int]) -> None:
        """The tests have added these counts to `asynctest_kit.tally`."""


class _FinishedTest(unittest.TestCase):
    """A test's name in the lists of a result, so that the test itself can be released."""

    def __init__(self, subject: Subject, subtest: str) -> None:
        super().__init__()
        self._id = f"{subject.id} {subtest}".rstrip()
        self._title = f"{subject.title} {subtest}".rstrip()

    def id(self) -> str:
        return self._id

    def __str__(self) -> str:
        return self._title


class Totals(unittest.TestResult, Listener):
    """The totals of a run, in unittest's form. It passes each event on to the reports."""

    def __init__(self, reports: Sequence[Listener]) -> None:
        super().__init__()
        self._reports = reports
        self.interrupted = False
        self.plan = Plan()
        self.counts: Counter[str] = Counter()

    def planned(self, plan: Plan) -> None:
        self.plan = plan
        for report in self._reports:
            report.planned(plan)

    def started(self, subject: Subject) -> None:
        for report in self._reports:
            report.started(subject)

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        self.testsRun += record.subject.is_test and record.status != "interrupted"
        lists = {"fail": self.failures, "skip": self.skipped, "xfail": self.expectedFailures}
        for entry in record.entries:
            test = _FinishedTest(record.subject, entry.subtest)
            if entry.kind == "uxsuccess":
                self.unexpectedSuccesses.append(test)
            elif entry.kind != "interrupted":
                lists.get(entry.kind, self.errors).append((test, entry.text))
        for report in self._reports:
            report.finished(record, rerun)

    def exploring(self, name: str, done: int, total: int) -> None:
        for report in self._reports:
            report.exploring(name, done, total)

    def counted(self, counts: Mapping[str, int]) -> None:
        self.counts.update(counts)

    def wasSuccessful(self) -> bool:
        return super().wasSuccessful() and not self.interrupted


def exit_status(result: unittest.TestResult, plan: Plan) -> int:
    """Return unittest's exit status for a result: a run that found no tests is no success."""
    if getattr(result, "interrupted", False):
        return EXIT_INTERRUPTED
    if not result.wasSuccessful():
        return EXIT_FAILED
    return 0 if result.testsRun or result.skipped or plan.is_empty_shard else EXIT_NO_TESTS
