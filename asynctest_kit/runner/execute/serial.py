"""Load tests and run them one after another. Plain runs, workers and watched runs all use it."""

import faulthandler
import signal
import sys
import unittest
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from asynctest_kit import settings, tally
from asynctest_kit.introspection.signatures import signature_of
from asynctest_kit.runner.collect import pytest_style
from asynctest_kit.runner.collect.items import Item, user_error
from asynctest_kit.runner.collect.loading import SuiteLoader
from asynctest_kit.runner.collect.selection import Focus, select
from asynctest_kit.runner.core.invocation import Invocation
from asynctest_kit.runner.core.options import CannotRun, Options
from asynctest_kit.runner.core.private_apis import StreamingSuite, Test
from asynctest_kit.runner.core.records import Entry, Kind, Listener, Plan, Subject
from asynctest_kit.runner.core.streams import StandardStreams
from asynctest_kit.runner.execute.django_run import DjangoRun
from asynctest_kit.runner.execute.recorder import Recorder

_LOG_FORMAT = "[%(levelname).1s %(asctime)s.%(msecs)03d %(name)s] %(message)s"
SETTING_UP = "setting up the test databases"
_TEARING_DOWN = "destroying the test databases"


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


class SerialRun:
    """The tests of one process: it loads them, runs them and tells `listener` about them."""

    def __init__(
        self,
        invocation: Invocation,
        listener: Listener,
        streams: StandardStreams,
        before_import: Callable[[str], None] = lambda name: None,
        worker: int = 0,
    ) -> None:
        self._options = options = invocation.options
        self._listener = listener
        self.loader = SuiteLoader(options, invocation.sources, before_import)
        self._recorder = Recorder(listener, self.loader.rerun_arguments, streams.repair)
        self._recorder.failfast = options.failfast
        self._recorder.buffer = options.buffer
        self._recorder.tb_locals = options.tb_locals
        # As in unittest, all warnings are shown unless -W is given.
        self._warnings = options.warnings or (None if sys.warnoptions else "default")
        #: The selected items that have not begun.
        self.items: list[Item] = []
        self._has_loaded = False
        self._django = DjangoRun(invocation, worker)

    def load(self, failed: Collection[str], focus: Focus) -> Plan:
        """Import the tests and choose among them. `failed` has the earlier failures."""
        self.loader.extend_path()
        try:
            self._django.before_loading()
        except Exception as error:
            raise CannotRun(
                f"{self._entry_for(error).text}Django could not be set up with the settings "
                "that DJANGO_SETTINGS_MODULE names. To run tests without it, add --no-django."
            ) from None
        found = self.loader.load()
        passed_over = pytest_style.note(self.loader.modules, found, self._options.patterns)
        self.items, plan = select(found, self._options, failed, focus)
        self._has_loaded = True
        return plan._replace(passed_over=passed_over)

    def take_tests(self) -> Iterator[Test]:
        """Yield the selected tests, and let go of each."""
        self.items.reverse()
        while self.items:
            yield self.items.pop().test

    @contextmanager
    def _around_tests(self) -> Iterator[None]:
        """Set up what any run needs while its tests run."""
        with ExitStack() as stack:
            if self._options.catchbreak:
                stack.callback(signal.signal, signal.SIGINT, signal.getsignal(signal.SIGINT))
                stack.callback(unittest.removeHandler)
                unittest.installHandler()
                unittest.registerResult(self._recorder)
            tally.progress_listeners.append(self._listener.exploring)
            stack.callback(tally.progress_listeners.remove, self._listener.exploring)
            yield

    def run(self, tests: Iterator[Test]) -> bool:
        """Run the tests. Return False if the run was interrupted."""
        try:
            is_ready = self._step(SETTING_UP, lambda: self._django.before_tests(self.items))
            return self._run_suite(tests) if is_ready else True
        except KeyboardInterrupt:
            return False
        finally:
            with suppress(KeyboardInterrupt):
                self._step(_TEARING_DOWN, self.close)

    def _step(self, name: str, work: Callable[[], None]) -> bool:
        """Do work that belongs to no test, and tell whether it went well."""
        if "django" in sys.modules:
            self._announce_fixture(name)
        try:
            work()
        except (Exception, SystemExit) as error:
            self._fixture_escaped(name, error)
            return False
        return True

    def close(self) -> None:
        """Destroy the test databases. `run` does that too, but loading alone may make them."""
        self._django.close()

    def _run_suite(self, tests: Iterator[Test]) -> bool:
        recorder = self._recorder
        tests = recorder.body_checks.expect(tests)
        suite = StreamingSuite(tests, self._announce_fixture, self._fixture_escaped)
        with warnings.catch_warnings(), self._around_tests():
            if self._warnings:
                warnings.simplefilter(self._warnings)  # type: ignore[arg-type]
            try:
                self._run_to_the_end(suite)
            except KeyboardInterrupt as interrupt:
                recorder.finish_test(self._entry_for(interrupt, "interrupted"))
                recorder.stop()
                with suppress(KeyboardInterrupt):  # a second Ctrl-C cuts the teardown short
                    self._run_to_the_end(suite)
                return False
        return not recorder.shouldStop or (recorder.failfast and recorder.has_failed)

    def run_with(self, runner: Any) -> Any:
        """Give the tests to the caller's own runner, as unittest.main does. Return its result."""
        if isinstance(runner, type):
            offered = {"warnings": self._warnings}
            for name in ("verbosity", "failfast", "buffer", "tb_locals", "durations"):
                offered[name] = getattr(self._options, name)
            accepted = signature_of(runner).parameters
            if any(parameter.kind is parameter.VAR_KEYWORD for parameter in accepted.values()):
                accepted = signature_of(unittest.TextTestRunner).parameters
            runner = runner(**{name: offered[name] for name in offered if name in accepted})
        self._django.before_tests(self.items)
        with self._around_tests():
            return runner.run(unittest.TestSuite(self.take_tests()))

    def stop(self) -> None:
        """Start no further test. Any thread may call this."""
        self._recorder.stop()

    def blame_current(self, entry: Entry) -> None:
        """Record an error for the test that is running, or for the run if none is."""
        if not self._recorder.finish_test(entry):
            what = "the test run" if self._has_loaded else "loading"
            self._recorder.add_outside_test(Subject.other(what), entry)

    def _run_to_the_end(self, suite: StreamingSuite) -> None:
        while True:
            try:
                suite.resume(self._recorder)
                self._announce_fixture("the end of the run")
                self._recorder.stopTestRun()  # which closes the loops of loop_scope="session"
                self._recorder.take_counts()
            except KeyboardInterrupt:
                raise
            except BaseException as error:
                # A test class or a suite with a run() of its own let this out.
                self.blame_current(self._entry_for(error))
            else:
                self._recorder.finish_test()
                return

    def _announce_fixture(self, name: str) -> None:
        self._recorder.finish_test()
        self._listener.preparing(Subject.other(name))

    def _fixture_escaped(self, name: str, error: BaseException) -> None:
        self._recorder.add_outside_test(Subject.other(name), self._entry_for(error))

    def _entry_for(self, error: BaseException, kind: Kind = "error") -> Entry:
        return self._recorder.entry_for(kind, user_error(error), unittest.TestCase)
