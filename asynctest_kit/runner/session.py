"""One run from start to finish: load, select, run, report."""

import sys
import unittest
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

from asynctest_kit.runner.collect.selection import Focus
from asynctest_kit.runner.core.ids import printable
from asynctest_kit.runner.core.invocation import Invocation
from asynctest_kit.runner.core.options import CannotRun
from asynctest_kit.runner.core.records import (
    EXIT_FAILED,
    EXIT_NO_TESTS,
    Entry,
    Plan,
    Record,
    Totals,
    exit_status,
)
from asynctest_kit.runner.core.streams import StandardStreams
from asynctest_kit.runner.execute.serial import SETTING_UP, SerialRun, configure
from asynctest_kit.runner.execute.shutdown import catching_hard_exit
from asynctest_kit.runner.reports.console import Console
from asynctest_kit.runner.reports.history import History

if TYPE_CHECKING:
    from asynctest_kit.runner.reports.junit import JUnitReport


class Outcome(NamedTuple):
    """The value of main(exit=False). `result` is the same attribute as on unittest.main's."""

    result: unittest.TestResult
    exit_status: int


class Session:
    """A run and its reports."""

    def __init__(self, invocation: Invocation, focus: Focus) -> None:
        self._invocation = invocation
        self._options = options = invocation.options
        self._focus = focus
        self._streams = StandardStreams()
        self._junit: JUnitReport | None = None
        self._history = History(keep_times=bool(options.jobs))

    def run(self) -> Outcome:
        """Do what the options ask."""
        options, subunit = self._options, None
        with ExitStack() as stack:
            if options.subunit:
                from asynctest_kit.runner.reports.subunit_stream import SubunitReport

                subunit = SubunitReport(stack)
            if options.junit_xml and not options.list_only:
                from asynctest_kit.runner.reports.junit import JUnitReport

                self._junit = JUnitReport(options.junit_xml)
            stack.enter_context(self._streams)
            configure(options, stack)
            self._console = Console(options, self._streams, self._invocation.command)
            reports = [self._console, self._history, self._junit, subunit]
            self._totals = Totals([report for report in reports if report])
            self._serial = SerialRun(self._invocation, self._totals, self._streams)
            stack.callback(self._serial.close)
            try:
                if options.list_only:
                    return self._list(subunit.list_ids if subunit else _print_ids)
                return self._use_own_runner() if self._invocation.runner else self._run_tests()
            except CannotRun as refusal:
                self._streams.report(f"{refusal}\n")
                self._focus.reported(is_complete=False)
                result = Totals([])
                result.finished(Record.error_in("loading", str(refusal)), ())
                return Outcome(result, EXIT_FAILED)

    def _load_with_notes(self) -> Plan:
        plan = self._serial.load(self._history.failed, self._focus)
        for note in filter(None, [*plan.notes, plan.passed_over]):
            self._streams.report(f"{note}\n")
        return plan

    def _list(self, show: Callable[[list[str]], None]) -> Outcome:
        plan, items = self._load_with_notes(), self._serial.items
        show(ids := [name for item in items if not item.is_load_problem for name in item.ids()])
        result = unittest.TestResult()
        for item in items:
            if item.is_load_problem:
                item.test.run(result)
        self._streams.report("".join(f"ERROR: {test}\n{text}\n" for test, text in result.errors))
        found = ids or plan.is_empty_shard
        return Outcome(result, EXIT_FAILED if result.errors else 0 if found else EXIT_NO_TESTS)

    def _use_own_runner(self) -> Outcome:
        if self._options.jobs or self._options.junit_xml or self._options.subunit:
            raise CannotRun("-j, --junit-xml and --subunit cannot be used with testRunner=.")
        plan = self._load_with_notes()
        result = self._serial.run_with(self._invocation.runner)
        self._focus.reported(is_complete=not result.shouldStop)
        return Outcome(result, exit_status(result, plan))

    def _run_tests(self) -> Outcome:
        totals, serial, history = self._totals, self._serial, self._history
        try:
            if self._options.jobs:
                from asynctest_kit.runner.parallel.pool import Pool

                Pool(self._invocation, totals, self._streams, history.seconds, self._focus).run()
            else:
                with catching_hard_exit(self._report_hard_exit):
                    totals.planned(serial.load(history.failed, self._focus))
                    totals.interrupted = not serial.run(serial.take_tests())
        except KeyboardInterrupt:
            totals.interrupted = True
        cut_short = totals.interrupted or (self._options.failfast and not totals.wasSuccessful())
        never_began = any(test.id() == SETTING_UP for test, _ in totals.errors)
        return self._finish(is_complete=not (cut_short or never_began))

    def _report_hard_exit(self, stack: str, message: str) -> None:
        self._serial.blame_current(Entry("error", f"{stack}{message}\n", message=message))
        self._finish(is_complete=False)

    def _finish(self, is_complete: bool) -> Outcome:
        totals, unwritten = self._totals, ""
        status = exit_status(totals, totals.plan)
        self._streams.repair()
        self._history.save()
        if self._junit:
            try:
                self._junit.write(totals.interrupted)
            except OSError as error:
                unwritten = f"The report {self._options.junit_xml} could not be written: {error}\n"
        self._focus.reported(is_complete)
        if not (totals.interrupted and self._focus.is_superseded()):
            self._console.summarise(totals, status)
        self._streams.report(unwritten)
        return Outcome(totals, status or (EXIT_FAILED if unwritten else 0))


def _print_ids(ids: list[str]) -> None:
    sys.stdout.write("".join(f"{printable(name)}\n" for name in ids))
