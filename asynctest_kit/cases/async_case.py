"""`AsyncTestCase`, the base class of a user's async tests."""

import contextlib
import re
import unittest
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Any, Generic, TypeVar, Unpack, cast

from asynctest_kit import settings
from asynctest_kit.cases import backend_variants, private_apis, subclass_checks
from asynctest_kit.cases.case_loop import CaseLoop
from asynctest_kit.core.lost_errors import Expectation
from asynctest_kit.settings import CaseOptions, optional_duration
from asynctest_kit.supervision.supervisor import current_supervisor

if TYPE_CHECKING:
    from asynctest_kit.clocks.virtual import VirtualClock
    from asynctest_kit.network import Network

T = TypeVar("T")
E = TypeVar("E", bound=BaseException)

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class _Replaceable(Generic[T]):
    """A property that can be assigned to, as suites may have an attribute of the same name."""

    def __init__(self, getter: Callable[[Any], T]) -> None:
        self._getter = getter
        self.__doc__ = getter.__doc__

    def __get__(self, instance: object, owner: type) -> T:
        return self if instance is None else self._getter(instance)  # type: ignore[return-value]


class AsyncTestCase(CaseLoop):
    """A TestCase with an event loop for each test, on which any phase may be async.

    Options are class keywords: `class Retry(AsyncTestCase, timeout=10, virtual_time=True)`.
    """

    def __init_subclass__(cls, **options: Unpack[CaseOptions]) -> None:
        others = subclass_checks.take_options(cls, dict(options))
        try:
            super().__init_subclass__(**others)
        except TypeError as error:
            raise subclass_checks.unknown_options(cls, others) or error from None
        subclass_checks.prepare(cls)

    @_Replaceable
    def backend(self) -> str:
        """The backend of this test: "asyncio", "uvloop" or "trio"."""
        return self._kit_backend(self._kit_options())

    @_Replaceable
    def clock(self) -> "VirtualClock":
        """The loop's clock, under `virtual_time=True`."""
        if (clock := self._kit_test.driver.loop.clock) is None:
            raise AttributeError("self.clock needs the class keyword virtual_time=True.")
        return cast("VirtualClock", clock)

    @_Replaceable
    def network(self) -> "Network":
        """The fake hosts of this test. Once it is used, only they and loopback can be reached."""
        from asynctest_kit.network import network_of

        return network_of(self._kit_test)

    def _kit_variants(self) -> list["AsyncTestCase"]:
        """Return a case for each backend, if this one was named without one."""
        name = private_apis.method_name(self)
        backends = self._kit_keywords.get("backends") or settings.command_line.get("backends", ())
        backends = backend_variants.own_backends(getattr(self, name, None)) or backends
        if len(backends) < 2 or not hasattr(self, name):
            return []
        # This also brings a variant up to date, if its test has been replaced.
        names = backend_variants.variant_names(
            type(self), backend_variants.bare_name(name), backends
        )
        return [] if backend_variants.backend_in(name) else list(map(type(self), names))

    def countTestCases(self) -> int:
        """Return how many tests `run` runs: one for each backend that this case stands for."""
        return len(self._kit_variants()) or 1

    def run(self, result: unittest.TestResult | None = None) -> unittest.TestResult | None:
        """Run the test. If it was named without a backend, run it on each of the class's."""
        if not (cases := self._kit_variants()):
            with self._kit_exploring(result):
                return super().run(result)
        for case in cases:
            if not getattr(result, "shouldStop", False):
                outcome = case.run(result)
                result = outcome if result is None else result
        return result

    def debug(self) -> None:
        """Run the test, and let its first error out. Teardown and the cleanups still run."""
        if not (cases := self._kit_variants()):
            with self._kit_exploring(None):
                super().debug()
        for case in cases:
            case.debug()

    async def enterAsyncContext(self, cm: AbstractAsyncContextManager[T]) -> T:
        """Enter `cm` now, and leave it in a cleanup."""
        stack = contextlib.AsyncExitStack()
        value = await stack.enter_async_context(cm)
        self.addAsyncCleanup(stack.aclose)
        return value

    @classmethod
    async def enterSharedContext(cls, factory: Callable[[], AbstractAsyncContextManager[T]]) -> T:
        """Return the value of `factory()`, which is entered once for this loop.

        It is left when the loop closes, so `loop_scope` decides how many tests share it.
        """
        if (supervisor := current_supervisor()) is None:
            raise RuntimeError("Await enterSharedContext() in a test, or in its async set-up.")
        return await supervisor.resources.enter(factory)

    def stop(self, _arg: Any = None, **kwargs: Any) -> None:
        """End the current or the next `wait`, which returns `_arg` or `kwargs`. Thread-safe."""
        if _arg is not None and kwargs:
            raise TypeError("stop() takes one value or keywords, not both.")
        self._kit_stop_with(kwargs or _arg)

    def _kit_stop_with(self, value: object) -> None:
        driver = self._kit_test.driver
        self._kit_stopped.append(value)
        driver.nudge()

    def wait(
        self, condition: Callable[[], object] | None = None, timeout: float | None = None
    ) -> Any:
        """Run the loop until `stop` is called with `condition()` true. Return what it was given.

        An error in a callback is raised from here at once, and a timeout fails the test.
        """
        test, stops = self._kit_test, self._kit_stopped
        seconds = optional_duration(timeout) or test.timeout
        values = []

        def done() -> bool:
            while stops:
                values.append(stops.pop(0))
                if not stops and (condition is None or condition()):
                    return True
            return bool(test.lost.pending)

        test.lost.on_error = test.driver.nudge
        try:
            test.driver.run_until(done, seconds, "wait()")
        finally:
            test.lost.on_error = None
        test.lost.raise_pending()
        return values[-1]

    def expect_background_error(
        self,
        kind: type[E] | tuple[type[E], ...],
        match: "str | re.Pattern[str] | None" = None,
    ) -> Expectation[E]:
        """Return a `with` block in which a task, callback or thread must raise `kind`.

        `match` is searched for in the error's text. The block's value has `.exception`.
        """
        return self._kit_test.expect(kind, match)


def _follow_command_line() -> None:
    pending = [AsyncTestCase]
    while pending:
        for cls in pending.pop(0).__subclasses__():
            pending.append(cls)
            if "backends" not in cls._kit_keywords:
                backend_variants.expand(cls, settings.resolve(cls._kit_keywords).backends)


settings.command_line_listeners.append(_follow_command_line)
