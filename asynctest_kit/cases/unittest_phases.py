"""Run the phases of a unittest test on a supervised loop.

Invariants:
- The loop opens before `setUp`, whether or not that calls its parent.
- It closes in the very last cleanup, or in `run` or `debug` if the cleanups are cut off.
- Each phase goes through `Supervisor.phase`, and what it returns decides whether it is async.
"""

import contextlib
import functools
import inspect
import unittest
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, ClassVar

from asynctest_kit.cases import private_apis
from asynctest_kit.core.errors import CutShort, as_one, is_cancellation, is_undriven
from asynctest_kit.introspection.code_origin import hide_kit_frames
from asynctest_kit.supervision.callbacks import (
    call_now,
    call_without_loop,
    coroutine_from,
    require_function,
)
from asynctest_kit.supervision.supervisor import Supervisor

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


_NO_LOOP = (
    "while the test had no open loop, so it never ran. Add it with addAsyncCleanup, after "
    "super().setUp()."
)


_NOTHING = contextlib.nullcontext()
_PARTS_OF_A_RUN = ("io_loop", "app", "http_server", "http_client")


def in_task(function: Callable[[], object]) -> Callable[[], Awaitable[None]]:
    """Return an async cleanup that calls `function` on the running loop, and awaits its result."""

    async def clean_up() -> None:
        if inspect.isawaitable(result := call_now(function)):
            await result

    return clean_up


class NotYet:
    """A placeholder for an attribute that each test gets as it starts."""

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            return self
        raise AttributeError(
            "The test's loop isn't open yet. It opens just before setUp(), so it can't be used "
            "in __init__ or setUpClass; a test that is run by hand must call setUp() first."
        )


class _Escape(KeyboardInterrupt):
    """A wrapper that takes a cancellation out of a subtest, which lets nothing else through."""


def lasting_state(state: dict[str, Any]) -> dict[str, Any]:
    """Return the attributes of a case, without what a run has added to them."""
    fresh = private_apis.state_before_a_run()
    return {
        name: fresh.get(name, value)
        for name, value in state.items()
        if not name.startswith("_kit_") and name not in _PARTS_OF_A_RUN
    }


def _warn_of_result(case: unittest.TestCase, method: Callable[[], object]) -> None:
    module, code = type(case).__module__, getattr(inspect.unwrap(method), "__code__", None)
    filename, line = (code.co_filename, code.co_firstlineno) if code else (module, 0)
    message = f"It is deprecated to return a value that is not None from a test case ({method})"
    warnings.warn_explicit(message, DeprecationWarning, filename, line, module)


class UnittestPhases(unittest.TestCase):
    """The part of `AsyncTestCase` that unittest and testtools call."""

    #: Tells the kit's runner that an `async def` test on this class does run.
    __runs_async_tests__: ClassVar[bool] = True

    _kit_test: Supervisor = NotYet()  # type: ignore[assignment]
    _kit_open = _kit_in_phase = _kit_teardown_due = _kit_under_pdb = False
    #: The result that `run` was given.
    _kit_result: Any = None

    def _kit_supervise(self) -> Supervisor:
        """Open the test's loop."""
        raise NotImplementedError

    def _kit_begin(self) -> None:
        if not self._kit_open:
            try:
                self._kit_test = self._kit_supervise()
            except Exception as error:
                hide_kit_frames(error)
                raise
            self._kit_open = True
            private_apis.cleanups(self).insert(0, (self._kit_finish, (), {}))

    def _kit_finish(self) -> None:
        if not self._kit_open:
            return
        self._kit_open = False
        test = self._kit_test
        passing = not test.failed
        try:
            test.finish()
        except Exception as error:
            if passing and private_apis.expects_failure(self) and not isinstance(error, CutShort):
                private_apis.count_as_expected(self, True)
            raise

    def _kit_phase(self, function: Callable[..., object], /, *args: Any) -> None:
        outer, self._kit_in_phase = self._kit_in_phase, True
        try:
            self._kit_test.phase(function, *args)
        finally:
            self._kit_in_phase = outer

    def setUp(self) -> None:
        """Prepare the test. The loop is already open and current."""
        self._kit_begin()  # for a test that is driven by hand
        super().setUp()

    async def asyncSetUp(self) -> None:
        """Prepare the test, after `setUp`, in the task that will run its body."""
        if inherited := getattr(super(), "asyncSetUp", None):
            await inherited()

    async def asyncTearDown(self) -> None:
        """Tidy up, before `tearDown`, in the task that ran the test's body."""
        if inherited := getattr(super(), "asyncTearDown", None):
            await inherited()

    def _kit_overrides(self, name: str) -> bool:
        # Running the loop for nothing would be a large part of a short test's cost.
        method = getattr(getattr(self, name), "__func__", None)
        return method is not getattr(UnittestPhases, name) or hasattr(super(), name)

    def _kit_set_up(self, set_up: Callable[[], object]) -> None:
        self._kit_test.call("setUp", set_up)
        if self._kit_overrides("asyncSetUp"):
            self._kit_test.call("asyncSetUp", self.asyncSetUp)

    def _kit_body(self, method: Callable[[], object]) -> None:
        self._kit_teardown_due = True
        test = self._kit_test
        if test.was_cut_short:
            return
        test.test.own_timeout = getattr(method, "_kit_timeout", None)
        try:
            with self._kit_examples_of(method):
                value = test.call(private_apis.method_name(self), method)
        except TypeError as error:
            if is_undriven(error):
                private_apis.count_as_expected(self, False)
            raise
        finally:
            test.test.own_timeout = None
        if value is not None:
            _warn_of_result(self, method)

    def _kit_examples_of(self, method: object) -> AbstractContextManager[object]:
        if not hasattr(method, "hypothesis"):
            # testtools and Tornado's case pass a wrapper.
            method = getattr(self, private_apis.method_name(self))
            if not hasattr(method, "hypothesis"):
                return _NOTHING
        from asynctest_kit.supervision.examples import checking_each_example

        return checking_each_example(method, self._kit_test, self._kit_own_cleanups)

    @contextlib.contextmanager
    def _kit_own_cleanups(self) -> Iterator[None]:
        """A block whose cleanups run as it ends."""
        stack = private_apis.cleanups(self)
        depth = len(stack)
        try:
            yield
        finally:
            self._kit_run_now(stack, depth)

    def _kit_run_now(self, cleanups: list[Any], depth: int = 0) -> None:
        errors = []
        while len(cleanups) > depth:
            function, args, kwargs = cleanups.pop()
            try:
                function(*args, **kwargs)
            except Exception as error:
                errors.append(error)
        if errors:
            raise as_one(errors, "Cleanups failed")

    def _kit_tear_down(self, tear_down: Callable[[], object]) -> None:
        self._kit_teardown_due = False
        if self._kit_under_pdb and self._kit_test.failed and not private_apis.expects_failure(self):
            # The debugger should find the test as it was when it failed.
            self._kit_under_pdb, stack = False, private_apis.cleanups(self)
            rest, stack[:] = [*stack, (self._kit_tear_down, (tear_down,), {})], []

            def end() -> None:
                stack[:] = rest
                self._kit_run_now(stack)

            return private_apis.put_off_for_pytest(self._kit_result, end)
        try:
            if self._kit_overrides("asyncTearDown"):
                self._kit_phase(self._kit_test.call, "asyncTearDown", self.asyncTearDown)
        finally:
            self._kit_phase(self._kit_test.call, "tearDown", tear_down)

    def _kit_clean_up(self, function: Callable[[], object]) -> None:
        if self._kit_open:
            self._kit_phase(self._kit_test.call, "A cleanup", lambda: coroutine_from(function))
        else:
            call_without_loop(function, _NO_LOOP)

    def _callSetUp(self) -> None:
        self._kit_begin()
        self._kit_phase(self._kit_set_up, self.setUp)

    def _callTestMethod(self, method: Callable[[], object]) -> None:
        self._kit_phase(self._kit_body, method)

    def _callTearDown(self) -> None:
        self._kit_tear_down(self.tearDown)

    # testtools.TestCase, as a second base, calls these three instead.

    def _run_setup(self, result: object) -> None:
        self._kit_begin()
        self._kit_phase(self._kit_set_up, functools.partial(super()._run_setup, result))  # type: ignore[misc]

    def _run_test_method(self, result: object) -> None:
        if private_apis.expects_failure(self):
            # testtools has wrapped the method, and would take a coroutine for a success.
            method = getattr(type(self), private_apis.method_name(self)).__get__(self)
            private_apis.testtools_expecting_failure(lambda: self._callTestMethod(method))()
        else:
            self._callTestMethod(functools.partial(super()._run_test_method, result))  # type: ignore[misc]

    def _run_teardown(self, result: object) -> None:
        self._kit_tear_down(functools.partial(super()._run_teardown, result))  # type: ignore[misc]

    def addCleanup(self, function: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
        """Call `function` after teardown, last added first. An `async def` is awaited."""
        super().addCleanup(self._kit_clean_up, functools.partial(function, *args, **kwargs))

    def addAsyncCleanup(self, func: Callable[..., object], /, *args: Any, **kwargs: Any) -> None:
        """Call `func` after teardown, in the test's task, and await what it returns."""
        require_function(func, "addAsyncCleanup()")
        super().addCleanup(self._kit_clean_up, in_task(functools.partial(func, *args, **kwargs)))

    def doCleanups(self) -> Any:
        """Run the cleanups so far. From inside a test, the loop stays open."""
        if not self._kit_in_phase:
            return super().doCleanups()
        stack = private_apis.cleanups(self)
        finish = stack.pop(0)
        try:
            return super().doCleanups()
        finally:
            stack.insert(0, finish)

    @contextlib.contextmanager
    def subTest(self, *args: Any, **params: Any) -> Iterator[None]:
        """Run a block as a subtest. A deadline ends the whole test, not just the block."""
        try:
            with super().subTest(*args, **params):
                try:
                    yield
                except BaseException as error:
                    if is_cancellation(error) or isinstance(error, GeneratorExit):
                        raise _Escape(error) from None
                    if self._kit_open:
                        self._kit_test.explain(error)
                    raise
        except _Escape as escape:
            cancellation = escape.args[0]
        else:
            return
        raise cancellation

    def run(self, result: unittest.TestResult | None = None) -> unittest.TestResult | None:
        """Run the test. After Ctrl-C, teardown and the cleanups still run."""
        self._kit_result = result
        self._kit_under_pdb = private_apis.take_back_tear_down(self, result)
        try:
            return super().run(result)
        except BaseException:
            self._kit_unwind()
            raise
        finally:
            self._kit_result = None

    def __getstate__(self) -> object:
        """Leave out what belongs to a run, as Django's parallel runner pickles failed cases."""
        state = super().__getstate__()
        if not isinstance(state, dict) or "_kit_test" not in state:
            return state
        return lasting_state(state)

    def debug(self) -> None:
        """Run the test, and let its first error out. Teardown and the cleanups still run."""
        try:
            super().debug()
        except BaseException:
            self._kit_unwind()
            raise

    def _kit_unwind(self) -> None:
        if not self._kit_open:
            return
        try:
            if self._kit_teardown_due:
                with contextlib.suppress(Exception):
                    self._callTearDown()
            self.doCleanups()
        finally:
            with contextlib.suppress(Exception):
                self._kit_finish()
