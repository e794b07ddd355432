"""`stop` and `wait`, by Tornado's rules.

Tornado 4 raised a callback's error from `wait`, and Tornado 6 logs it and waits on. Both kinds of
suite keep working: a failed assertion ends the wait, and any other error explains a timeout.
"""

from collections.abc import Callable
from typing import Any

from asynctest_kit.backends.portable import running_backend
from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.core.running_test import current_test
from asynctest_kit.introspection.code_origin import add_note
from asynctest_kit.supervision.driver import Driver

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class Waiter:
    """The state of one test's `stop` and `wait`. `failure` is its class for failed assertions."""

    def __init__(self, failure: type[BaseException]) -> None:
        self._failure = failure
        self._values: list[Any] = []
        self._errors: list[Exception] = []
        self._driver: Driver | None = None

    def stop(self, value: object) -> None:
        """End the current or the next wait with `value`."""
        self._values[:] = [value]
        self.wake()

    def wake(self) -> None:
        """Have a wait that is under way look at its state. Any thread may call it."""
        if (driver := self._driver) is not None:
            if running_backend() is not None:
                driver.loop.stop()  # a nudge alone would let one more round of callbacks run
            driver.nudge()

    def callback_failed(self, error: Exception) -> None:
        """Take an error that the loop is about to log."""
        if self._driver is not None:
            self._errors.append(error)
            self.wake()

    def wait(self, driver: Driver, condition: Callable[[], object] | None, seconds: float) -> Any:
        """Run the loop until a stop at which `condition()` holds, and return the stop's value."""
        if self._values:
            return self._values.pop()
        driver.check_idle("wait()")
        test, errors = current_test(), self._errors

        def done() -> bool:
            if test is not None:
                test.lost.raise_pending()
            for error in errors:
                if isinstance(error, self._failure):
                    raise error
            if self._values and condition is not None and not condition():
                self._values.clear()
            return bool(self._values)

        self._driver = driver
        try:
            driver.run_until(done, seconds, "Async operation")
            return self._values[-1]
        except DeadlineExceeded as late:
            if not errors or late in errors:
                raise
            add_note(errors[0], f"\nThis error was raised in a callback. After it:\n{late}")
            raise errors[0] from errors[0].__cause__
        finally:
            self._driver, self._values, self._errors = None, [], []
