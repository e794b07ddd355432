"""The errors that nothing in a test caught, kept until they can fail it."""

import logging
import re
import unittest
from collections.abc import Callable
from types import TracebackType
from typing import Generic, Literal, Self, TypeVar

from asynctest_kit.core.errors import Interrupted, LostError, as_one, is_cancellation, is_ctrl_c
from asynctest_kit.introspection.code_origin import add_note, text_or_excuse

E = TypeVar("E", bound=BaseException)


class LostErrors:
    """The list of one test's lost errors. Any thread may add to it."""

    #: Set while wait() runs: it is told of each error, and takes callbacks' even if not strict.
    on_error: Callable[[], object] | None = None

    def __init__(self, strict: bool | Literal["warn"]) -> None:
        self.strict = bool(strict)
        self._only_warns = strict == "warn"
        #: Under strict="warn", the errors that are yet to be shown as warnings.
        self.to_warn_of: list[BaseException] = []
        #: Errors, each with its place, that are lost unless some code takes them very soon.
        self.in_doubt: list[tuple[BaseException, str]] = []
        self.pending: list[BaseException] = []
        #: Failed checks that let the test go on. They are due at the end of the phase.
        self.unmet: list[BaseException] = []
        self.expectations: list[Expectation[BaseException]] = []
        # An error may reach several futures. Holding it keeps its id from being used again.
        self._known: dict[int, BaseException] = {}
        self._recorded: dict[int, BaseException] = {}

    def record(self, error: BaseException, where: str) -> bool:
        """Take `error`, raised in `where`. False means that the caller must show it."""
        if id(error) in self._known or isinstance(error, Interrupted) or is_ctrl_c(error):
            return True
        for expectation in self.expectations[::-1]:
            if expectation.matches(error):
                if not any(each is error for each in expectation.exceptions):
                    expectation.exceptions.append(error)
                return True
        if is_cancellation(error):
            return self.strict
        ends_a_wait = self.on_error is not None and where == "a callback"
        if not self.strict and not ends_a_wait:
            return False
        self.dismiss(error)
        if not isinstance(error, Exception) or isinstance(error, unittest.SkipTest):
            cause, error = error, LostError(text_or_excuse(repr, error))
            error.__cause__ = cause
        if where:
            add_note(error, f"This error was raised in {where}.")
        self._recorded[id(error)] = error
        if self._only_warns and not ends_a_wait:
            self.to_warn_of.append(error)
        else:
            self.add(error)
        return True

    def is_expected(self, error: BaseException) -> bool:
        """Tell whether an open `expect_background_error` block takes `error`."""
        return any(each.matches(error) for each in self.expectations)

    def is_also_logged(self, error: BaseException, logger: str) -> bool:
        """Tell whether `logger` should still get `error`: a suite that only warns may read it."""
        is_warned_of = self._only_warns and not self.is_expected(error)
        return is_warned_of and logging.getLogger(logger).hasHandlers()

    def was_recorded(self, error: BaseException) -> bool:
        """Tell whether `error` is one of this test's lost errors, or a group that has one."""
        parts = error.exceptions if isinstance(error, BaseExceptionGroup) else ()
        return any(id(each) in self._recorded for each in (error, *parts))

    def add(self, failure: BaseException) -> None:
        """Make `failure` fail the test, strict or not."""
        self.pending.append(failure)
        if (notify := self.on_error) is not None:
            notify()

    def dismiss(self, error: BaseException) -> None:
        """Never take `error` from now on: it is being shown."""
        self._known[id(error)] = error

    def take(self) -> list[BaseException]:
        """Remove the errors so far, and return them."""
        return [self.pending.pop(0) for _ in range(len(self.pending))]

    def end_phase(self) -> None:
        """Make the unmet checks due."""
        self.pending += self.unmet
        self.unmet.clear()

    def raise_pending(self) -> None:
        """Raise the errors so far, as a group if there are several."""
        if errors := self.take():
            for error in errors:  # the test may catch it, and a mock may raise it again
                self._known.pop(id(error), None)
            raise as_one(errors, f"{len(errors)} errors")


class Expectation(Generic[E]):
    """A `with` block in which a background error must happen, and doesn't fail the test."""

    def __init__(
        self,
        lost: LostErrors,
        look_for_more: Callable[["Expectation[E]"], None],
        kind: type[E] | tuple[type[E], ...],
        match: "str | re.Pattern[str] | None",
    ) -> None:
        isinstance(None, kind)  # refuses anything but classes
        self._lost = lost
        self._look_for_more = look_for_more
        self._kind = kind
        self._pattern = re.compile(match or "")
        #: Every error that matched.
        self.exceptions: list[E] = []

    @property
    def exception(self) -> E:
        """The first error that matched."""
        return self.exceptions[0]

    def matches(self, error: BaseException) -> bool:
        """Tell whether `error` is the expected one."""
        is_kind = isinstance(error, self._kind)
        return is_kind and self._pattern.search(text_or_excuse(str, error)) is not None

    def __enter__(self) -> Self:
        self._lost.expectations.append(self)  # type: ignore[arg-type]
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            self._look_for_more(self)
        finally:
            self._lost.expectations.remove(self)  # type: ignore[arg-type]
        if error is None and not self.exceptions:
            kinds = self._kind if isinstance(self._kind, tuple) else (self._kind,)
            matching = f" matching {self._pattern.pattern!r}" if self._pattern.pattern else ""
            raise AssertionError(
                f"No background {' or '.join(each.__name__ for each in kinds)}{matching} was "
                "raised. The block must last until it is: wait for the task, callback or thread."
            )
