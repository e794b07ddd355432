"""Turn unittest's calls on a result into one record for each test."""

import sys
import unittest
from collections.abc import Callable, Sequence
from os import _exit, getpid
from time import perf_counter
from typing import Any

from asynctest_kit import tally
from asynctest_kit.runner.core.private_apis import FormattingResult, is_testtools_text
from asynctest_kit.runner.core.records import FAILING, Entry, Kind, Listener, Record, Subject
from asynctest_kit.runner.execute.errors import FirstError, summarise
from asynctest_kit.runner.execute.unawaited import BodyCheck, BodyChecks

_NO_OUTCOME = "RuntimeError: the test ended without reporting an outcome.\n"


class _CurrentTest:
    """The facts so far about the test that is running."""

    def __init__(self, test: Any, check: BodyCheck | None) -> None:
        self.test = test
        self.subject = Subject.of(test, test.shortDescription() or "")
        self.entries: list[Entry] = []
        self.passed = False
        self.check = check
        self.first_error = FirstError()
        if hasattr(test, "addOnException"):
            test.addOnException(self.first_error)
        self.began = perf_counter()


class Recorder(FormattingResult):
    """The TestResult that tests report to. It keeps nothing: records go to `listener`."""

    #: Tells the kit's test cases not to print the counts themselves.
    reports_tally = True

    def __init__(
        self,
        listener: Listener,
        rerun_arguments: Callable[[Subject], Sequence[str]],
        after_each: Callable[[], None],
    ) -> None:
        super().__init__()
        self._listener = listener
        self._rerun_arguments = rerun_arguments
        self._after_each = after_each
        self._running: _CurrentTest | None = None
        self._pid = getpid()
        self.has_failed = False
        self.body_checks = BodyChecks()

    def startTest(self, test: unittest.TestCase) -> None:
        self.finish_test()
        self._running = _CurrentTest(test, self.body_checks.begin(test))
        self._listener.started(self._running.subject)
        super().startTest(test)

    def stopTest(self, test: unittest.TestCase) -> None:
        super().stopTest(test)
        # A test with no outcome is finished later: an exception on its way out may explain it.
        if self._running and (self._running.passed or self._running.entries):
            self.finish_test()

    def finish_test(self, last_entry: Entry | None = None) -> bool:
        """Finish the current test, if there is one, and tell whether there was."""
        running, self._running = self._running, None
        if running is None:
            return False
        seconds = perf_counter() - running.began
        entries = [*running.entries, last_entry] if last_entry else running.entries
        never_ran = running.check.finish() if running.check else None
        if never_ran and (running.passed or any(e.kind == "uxsuccess" for e in entries)):
            entries = [Entry("error", never_ran)]
        elif not entries and not running.passed:
            entries = [Entry("error", _NO_OUTCOME)]
        self._emit(Record(running.subject, entries, seconds))
        return True

    def add_outside_test(self, subject: Subject, entry: Entry) -> None:
        """Record something that happened while no test was running."""
        self.finish_test()
        self._emit(Record(subject, [entry]))

    def _end_if_forked(self, status: object) -> None:
        """End a process that a test forked, as sys.exit would. It must not run the other tests."""
        if getpid() != self._pid:
            if not isinstance(status, int | None):
                print(status, file=sys.__stderr__)
            self._after_each()
            _exit(status if isinstance(status, int) else status is not None)

    def _emit(self, record: Record) -> None:
        self._end_if_forked(record.entries[0].text if record.status in FAILING else 0)
        failed = record.status in FAILING
        self.has_failed |= failed
        if failed and self.failfast:
            self.stop()
        self._after_each()
        self.take_counts()
        self._listener.finished(record, self._rerun_arguments(record.subject) if failed else ())

    def take_counts(self) -> None:
        """Pass on what the tests have counted, for the summary."""
        if tally.counts:
            self._listener.counted(tally.take())

    def entry_for(self, kind: Kind, exc_info: Any, test: object) -> Entry:
        """Return the entry for an exception."""
        summary = summarise(exc_info[1])
        if self._running and is_testtools_text(exc_info[1]):
            summary = self._running.first_error.summary or summary
        return Entry(kind, self.format_error(exc_info, test), "", *summary)

    def _add(self, test: Any, entry: Entry) -> None:
        self._end_if_forked(entry.text if entry.kind in FAILING else 0)
        running, is_case = self._running, isinstance(test, unittest.TestCase)
        if running and test is running.test:
            running.entries.append(entry)
        elif running and is_case:
            parameters = test.id().removeprefix(running.subject.id).strip()
            running.entries.append(entry._replace(subtest=parameters))
        else:
            self.add_outside_test(Subject.of(test)._replace(is_test=is_case), entry)
        if entry.kind in FAILING and self.failfast:
            self.stop()

    def addSuccess(self, test: unittest.TestCase) -> None:
        if self._running:
            self._running.passed = True
        else:
            self._emit(Record(Subject.of(test), ()))

    def addError(self, test: unittest.TestCase, err: Any) -> None:
        if isinstance(err[1], SystemExit):
            self._end_if_forked(err[1].code)
        self._add(test, self.entry_for("error", err, test))

    def addFailure(self, test: unittest.TestCase, err: Any) -> None:
        self._add(test, self.entry_for("fail", err, test))

    def addSubTest(self, test: unittest.TestCase, subtest: unittest.TestCase, err: Any) -> None:
        if err is not None:
            kind: Kind = "fail" if issubclass(err[0], test.failureException) else "error"
            self._add(subtest, self.entry_for(kind, err, test))

    def addSkip(self, test: unittest.TestCase, reason: str) -> None:
        self._add(test, Entry("skip", str(reason)))

    def addExpectedFailure(self, test: unittest.TestCase, err: Any) -> None:
        self._add(test, self.entry_for("xfail", err, test))

    def addUnexpectedSuccess(self, test: unittest.TestCase) -> None:
        self._add(test, Entry("uxsuccess"))

    def addDuration(self, test: unittest.TestCase, elapsed: float) -> None:
        """Keep nothing: each record has its own time, on every version of Python."""

    def wasSuccessful(self) -> bool:
        return not self.has_failed
