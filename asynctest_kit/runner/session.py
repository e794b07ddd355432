"""One run from start to finish: load, select, run, report."""

import inspect
import sys
import unittest
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING, NamedTuple

from asynctest_kit.runner import serial
from asynctest_kit.runner.console import Console
from asynctest_kit.runner.history import History
from asynctest_kit.runner.internals import Test
from asynctest_kit.runner.items import Item
from asynctest_kit.runner.loading import Catalogue
from asynctest_kit.runner.options import CannotRun
from asynctest_kit.runner.records import (
    EXIT_FAILED,
    EXIT_NO_TESTS,
    Listener,
    Record,
    Tally,
    exit_status,
)
from asynctest_kit.runner.request import Request
from asynctest_kit.runner.selection import Selection, select
from asynctest_kit.runner.shutdown import catching_hard_exit
from asynctest_kit.runner.streams import StandardStreams

if TYPE_CHECKING:
    from asynctest_kit.runner.junit import JUnitReport
    from asynctest_kit.runner.subunit_report import SubunitReport
    from asynctest_kit.runner.watch.rerun import Rerun


class Outcome(NamedTuple):
    """What main(exit=False) returns. `result` is the same attribute as on unittest.main's."""

    result: unittest.TestResult
    exit_status: int


def load_and_select(
    request: Request,
    history: History,
    rerun: "Rerun | None",
    before_import: Callable[[str], None] | None = None,
) -> tuple[Catalogue, Selection]:
    """Import the tests and choose among them. Each worker does this for itself."""
    catalogue = Catalogue(request.options, request.origin, before_import)
    items = catalogue.load()
    if rerun:
        rerun.loaded()
    return catalogue, select(items, request.options, history.failed, rerun.focus if rerun else None)


def _released(items: list[Item]) -> Iterator[Test]:
    """Yield the tests, and let go of each."""
    items.reverse()
    while items:
        yield items.pop().test


class Session:
    """A run and its reports. `rerun` is given when the watcher started it."""

    def __init__(self, request: Request, rerun: "Rerun | None" = None) -> None:
        self._request = request
        self._options = options = request.options
        self._rerun = rerun
        self._streams = StandardStreams()
        self._junit: JUnitReport | None = None
        self._subunit: SubunitReport | None = None
        self._serial: serial.SerialRun | None = None
        self._is_spare_shard = False
        self.history = History(keep_times=bool(options.jobs))

    def run(self) -> Outcome:
        """Do what the options ask."""
        options = self._options
        with ExitStack() as stack:
            if options.subunit:
                from asynctest_kit.runner.subunit_report import SubunitReport

                self._subunit = SubunitReport(stack)
            if options.junit_xml and not options.list_only:
                from asynctest_kit.runner.junit import JUnitReport

                self._junit = JUnitReport(options.junit_xml)
            stack.enter_context(self._streams)
            serial.configure(options, stack)
            try:
                if options.list_only:
                    return self._list()
                return self._hand_over() if self._request.runner else self._run_tests()
            except CannotRun as refusal:
                self._streams.report(f"{refusal}\n")
                self._tell_watcher(is_complete=False)
                return Outcome(_refused(str(refusal)), EXIT_FAILED)

    def _list(self) -> Outcome:
        _, selection = load_and_select(self._request, self.history, None)
        ids = [name for item in selection.items if not item.is_load_problem for name in item.ids()]
        if self._subunit:
            self._subunit.enumerate(ids)
        else:
            listing = "".join(f"{name}\n" for name in ids)
            sys.stdout.write(listing.encode(errors="backslashreplace").decode())
        result = unittest.TestResult()
        for item in selection.items:
            if item.is_load_problem:
                item.test.run(result)
        for note in [*selection.notes, *(f"ERROR: {test}\n{text}" for test, text in result.errors)]:
            self._streams.report(f"{note}\n")
        found = ids or selection.is_spare_shard
        return Outcome(result, EXIT_FAILED if result.errors else 0 if found else EXIT_NO_TESTS)

    def _hand_over(self) -> Outcome:
        """Give the selected tests to the caller's own runner, as unittest.main does."""
        options, runner = self._options, self._request.runner
        if options.jobs or options.junit_xml or options.subunit:
            raise CannotRun("-j, --junit-xml and --subunit cannot be used with testRunner=.")
        _, selection = load_and_select(self._request, self.history, self._rerun)
        for note in selection.notes:
            self._streams.report(f"{note}\n")
        if isinstance(runner, type):
            offered = {"warnings": serial.warning_action(options)}
            for name in ("verbosity", "failfast", "buffer", "tb_locals", "durations"):
                offered[name] = getattr(options, name)
            accepted = inspect.signature(runner).parameters
            if any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
                accepted = inspect.signature(unittest.TextTestRunner).parameters
            runner = runner(**{name: offered[name] for name in offered if name in accepted})
        if options.catchbreak:
            unittest.installHandler()
        result = runner.run(unittest.TestSuite(_released(selection.items)))
        self._tell_watcher(is_complete=not result.shouldStop)
        return Outcome(result, 0 if selection.is_spare_shard else exit_status(result))

    def _run_tests(self) -> Outcome:
        console = Console(self._options, self._streams, self._request.command)
        reports: list[Listener | None] = [console, self.history, self._junit, self._subunit]
        tally = Tally([report for report in reports if report])

        def report_hard_exit(message: str) -> None:
            if self._serial:
                self._serial.blame_current(message)
            else:
                tally.finished(Record.error_in("loading", message), ())
            self._finish(console, tally, is_complete=False)

        try:
            if self._options.jobs:
                from asynctest_kit.runner.parallel.pool import Pool

                pool = Pool(self._request, tally, self._streams, self.history.seconds, self._rerun)
                self._is_spare_shard = pool.run()
            else:
                with catching_hard_exit(report_hard_exit):
                    self._run_here(tally)
        except KeyboardInterrupt:
            tally.interrupted = True
        cut_short = tally.interrupted or (self._options.failfast and not tally.wasSuccessful())
        return self._finish(console, tally, is_complete=not cut_short)

    def _run_here(self, tally: Tally) -> None:
        catalogue, selection = load_and_select(self._request, self.history, self._rerun)
        self._is_spare_shard = selection.is_spare_shard
        tally.planned(selection.count_tests(), selection.notes)
        self._serial = serial.SerialRun(self._options, catalogue, tally, self._streams)
        tally.interrupted = not self._serial.run(_released(selection.items))

    def _tell_watcher(self, is_complete: bool) -> None:
        if self._rerun:
            self._rerun.reported(is_complete)

    def _finish(self, console: Console, tally: Tally, is_complete: bool) -> Outcome:
        status = exit_status(tally)
        if status == EXIT_NO_TESTS and self._is_spare_shard:
            status = 0
        self._streams.repair()
        self.history.save()
        unwritten = None
        if self._junit:
            try:
                self._junit.write(tally.interrupted)
            except OSError as error:
                unwritten = f"The report {self._options.junit_xml} could not be written: {error}\n"
        self._tell_watcher(is_complete)
        if not (tally.interrupted and self._rerun and self._rerun.is_superseded):
            console.summarise(tally, status)
        if unwritten:
            self._streams.report(unwritten)
        return Outcome(tally, status or (EXIT_FAILED if unwritten else 0))


def _refused(message: str) -> unittest.TestResult:
    tally = Tally([])
    tally.finished(Record.error_in("loading", message), ())
    return tally
