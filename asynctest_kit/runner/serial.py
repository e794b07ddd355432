"""Run tests one after another in this process. A worker does the same with its share."""

import faulthandler
import signal
import sys
import unittest
import warnings
from collections.abc import Iterator
from contextlib import ExitStack

from asynctest_kit import settings
from asynctest_kit.runner.internals import StreamingSuite, Test
from asynctest_kit.runner.items import user_error
from asynctest_kit.runner.loading import Catalogue
from asynctest_kit.runner.options import Options
from asynctest_kit.runner.recorder import Recorder
from asynctest_kit.runner.records import Entry, Listener, Subject
from asynctest_kit.runner.streams import StandardStreams

_LOG_FORMAT = "[%(levelname).1s %(asctime)s.%(msecs)03d %(name)s] %(message)s"


def configure(options: Options, stack: ExitStack) -> None:
    """Apply the flags that the tests themselves see, until `stack` closes."""
    stack.callback(settings.set_command_line, dict(settings.command_line))
    settings.set_command_line({**settings.command_line, **options.case_settings()})
    if not faulthandler.is_enabled():  # or a crash in C code would not say which test it was
        faulthandler.enable(2)
        stack.callback(faulthandler.disable)
    if options.logging != "none":
        import logging

        logging.basicConfig(format=_LOG_FORMAT, datefmt="%H:%M:%S")
        logging.getLogger().setLevel(options.logging.upper())


def warning_action(options: Options) -> str | None:
    """Return the warnings filter for the run: as in unittest, all are shown unless -W is given."""
    return options.warnings or (None if sys.warnoptions else "default")


class SerialRun:
    """Runs tests and tells `listener` about them."""

    def __init__(
        self, options: Options, catalogue: Catalogue, listener: Listener, streams: StandardStreams
    ) -> None:
        self._options = options
        self._listener = listener
        self._recorder = Recorder(listener, catalogue.rerun_arguments, streams.repair)
        self._recorder.failfast = options.failfast
        self._recorder.buffer = options.buffer
        self._recorder.tb_locals = options.tb_locals

    def run(self, tests: Iterator[Test]) -> bool:
        """Run the tests. Return False if the run was interrupted."""
        recorder = self._recorder
        tests = recorder.body_checks.expect(tests)
        suite = StreamingSuite(tests, self._announce_fixture, self._fixture_escaped)
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings())
            if action := warning_action(self._options):
                warnings.simplefilter(action)  # type: ignore[arg-type]
            if self._options.catchbreak:
                stack.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
                stack.callback(unittest.removeHandler)
                unittest.installHandler()
                unittest.registerResult(recorder)
            try:
                self._run_to_the_end(suite)
            except KeyboardInterrupt as interrupt:
                recorder.settle(Entry("interrupted", self._format(interrupt)))
                self._tear_down(suite)
                return False
        return not recorder.shouldStop or (recorder.failfast and recorder.has_failed)

    def stop(self) -> None:
        """Start no further test. Any thread may call this."""
        self._recorder.stop()

    def blame_current(self, message: str) -> None:
        """Record an error for the test that is running, or for the run if none is."""
        entry = Entry("error", message)
        if not self._recorder.settle(entry):
            self._recorder.add_outside_test(Subject.other("the test run"), entry)

    def _run_to_the_end(self, suite: StreamingSuite) -> None:
        while True:
            try:
                suite.resume(self._recorder)
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                # A test class or a suite with a run() of its own let this out.
                self.blame_current(self._format(error))
            else:
                self._recorder.settle()
                return

    def _tear_down(self, suite: StreamingSuite) -> None:
        """Close the open class and module fixtures, unless Ctrl-C is pressed again."""
        self._recorder.stop()
        try:
            suite.resume(self._recorder)
        except KeyboardInterrupt:
            pass

    def _announce_fixture(self, name: str) -> None:
        self._recorder.settle()
        self._listener.preparing(Subject.other(name))

    def _fixture_escaped(self, name: str, error: BaseException) -> None:
        self._recorder.add_outside_test(Subject.other(name), Entry("error", self._format(error)))

    def _format(self, error: BaseException) -> str:
        return self._recorder.format_error(user_error(error), unittest.TestCase)
