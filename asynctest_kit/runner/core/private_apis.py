"""The private names of other libraries that the runner relies on, all in one place."""

import inspect
import sys
import unittest
from collections.abc import Callable, Iterator
from io import StringIO
from typing import Any, NoReturn

from asynctest_kit.runner.core.streams import StaysOpen

__unittest = True  # unittest leaves this module's frames out of tracebacks

Test = unittest.TestCase | unittest.TestSuite
_Suite: Any = unittest.TestSuite


class _Capture(StaysOpen, StringIO):
    """The text that --buffer collects."""


class FormattingResult(unittest.TestResult):
    """A TestResult that gives access to unittest's traceback format and --buffer capture."""

    def __init__(self) -> None:
        super().__init__()
        self._stdout_buffer, self._stderr_buffer = _Capture(), _Capture()

    def format_error(self, error: Any, test: object) -> str:
        """Return the traceback of an exc_info tuple, followed by any captured output."""
        streams = sys.stdout, sys.stderr
        if self.buffer:
            sys.stdout, sys.stderr = self._stdout_buffer, self._stderr_buffer
        try:
            return str(self._exc_info_to_string(error, test))  # type: ignore[attr-defined]
        finally:
            sys.stdout, sys.stderr = streams


class StreamingSuite(unittest.TestSuite):
    """A suite that takes its tests from an iterator, and runs class and module fixtures.

    It keeps no finished test. unittest lets a SystemExit out of a fixture, which would end the
    process, perhaps with status 0; here it goes to `on_error` and counts as any other error.
    """

    _cleanup = False

    def __init__(
        self,
        tests: Iterator[Test],
        on_fixture: Callable[[str], None],
        on_error: Callable[[str, BaseException], None],
    ) -> None:
        super().__init__()
        self._source = tests
        self._on_fixture = on_fixture
        self._on_error = on_error
        self._torn_down: type | None = None

    def __iter__(self) -> Iterator[Test]:
        return self._source

    def resume(self, result: Any) -> None:
        """Run the remaining tests and the last tear-downs, also after `run` has raised."""
        result._testRunEntered = False
        self.run(result)

    def _guard(self, name: str, step: Callable[..., None], *arguments: object) -> bool:
        self._on_fixture(name)
        try:
            step(self, *arguments)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            self._on_error(name, error)
            return False
        return True

    def _tearDownPreviousClass(self, test: object, result: Any) -> None:
        previous = getattr(result, "_previousTestClass", None)
        if previous not in (None, type(test), self._torn_down):
            self._torn_down = previous  # once only, even if Ctrl-C lands in the next set-up
            name = f"tearDownClass ({class_name(previous)})"
            _refuse_async_class_cleanups(previous)
            self._guard(name, _Suite._tearDownPreviousClass, test, result)

    def _handleModuleTearDown(self, result: Any) -> None:
        if module := _Suite._get_previous_module(self, result):
            _refuse_async_cleanups(vars(unittest.case)["_module_cleanups"])
            try:
                self._guard(f"tearDownModule ({module})", _Suite._handleModuleTearDown, result)
            finally:
                result._previousTestClass = None  # once only, likewise

    def _handleModuleFixture(self, test: object, result: Any) -> None:
        module = type(test).__module__
        if module != _Suite._get_previous_module(self, result):
            self._handleModuleTearDown(result)
            if not self._guard(f"setUpModule ({module})", _set_up_module, test, result):
                result._moduleSetUpFailed = True

    def _handleClassSetUp(self, test: Any, result: Any) -> None:
        if type(test) is not getattr(result, "_previousTestClass", None):
            name = f"setUpClass ({class_name(type(test))})"
            if not self._guard(name, _set_up_class, test, result):
                type(test)._classSetupFailed = True
            self._torn_down = None


def _set_up_module(suite: StreamingSuite, test: object, result: Any) -> None:
    _refuse_async(sys.modules.get(type(test).__module__), "setUpModule", "tearDownModule")
    _Suite._handleModuleFixture(suite, test, result)


def _set_up_class(suite: StreamingSuite, test: object, result: Any) -> None:
    if not (result._moduleSetUpFailed or getattr(type(test), "__unittest_skip__", False)):
        _refuse_async(type(test), "setUpClass", "tearDownClass")
    _Suite._handleClassSetUp(suite, test, result)


def _refuse_async(owner: object, *fixtures: str) -> None:
    for name in fixtures:
        if inspect.iscoroutinefunction(getattr(owner, name, None)):
            _refuse(name)


def _refuse_async_class_cleanups(cls: Any) -> None:
    standard = vars(unittest.TestCase)["doClassCleanups"].__func__
    if getattr(getattr(cls, "doClassCleanups", None), "__func__", None) is standard:
        _refuse_async_cleanups(cls._class_cleanups)


def _refuse_async_cleanups(cleanups: list[Any]) -> None:
    for index, (function, _, _) in enumerate(cleanups):
        if inspect.iscoroutinefunction(function):
            name = getattr(function, "__qualname__", repr(function))
            cleanups[index] = _refuse, (f"The cleanup {name}",), {}


def _refuse(name: str) -> NoReturn:
    raise TypeError(
        f"{name} is async, and unittest would not run it. An asynctest_kit.AsyncTestCase with "
        'loop_scope="class" has asyncSetUpClass, asyncTearDownClass and addAsyncClassCleanup.'
    )


def cleanup_hook(test: object) -> str | None:
    """Return the name of the method that calls each cleanup, if it drops what they return."""
    name = "_callCleanup"
    return name if getattr(type(test), name, None) is getattr(unittest.TestCase, name) else None


def class_name(cls: Any) -> str:
    """Return the dotted name that unittest gives a class."""
    return f"{cls.__module__}.{cls.__qualname__}"


def method_name(test: object) -> str:
    """Return the name of the method that a test case runs, or "" if it has none."""
    return getattr(test, "_testMethodName", None) or ""


def is_loader_stand_in(test: object) -> bool:
    """Tell whether unittest's loader made this test to report a module that it could not load."""
    return type(test).__module__ == "unittest.loader"


def is_pytest_fixture(function: object) -> bool:
    """Tell whether `pytest.fixture` made this. The mark has had two names."""
    return any(hasattr(function, m) for m in ("_pytestfixturefunction", "_fixture_function_marker"))


def is_testtools_text(error: object) -> bool:
    """Tell whether testtools made this exception to carry the text of the real one."""
    return type(error).__name__ == "_StringException"


def interpreter_flags() -> list[str]:
    """Return the flags, such as -O, -W and -X, that this interpreter was started with."""
    import subprocess

    return list(subprocess._args_from_interpreter_flags())  # type: ignore[attr-defined]
