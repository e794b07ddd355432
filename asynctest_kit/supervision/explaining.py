"""The notes that a test's error gets before it is reported, and the warnings of `strict="warn"`."""

import warnings
from typing import NamedTuple

from asynctest_kit import tally
from asynctest_kit.core.errors import DeadlineExceeded, LostErrorWarning, NeverAwaited
from asynctest_kit.core.running_test import Detail, RunningTest
from asynctest_kit.introspection.code_origin import (
    Origin,
    add_note,
    format_error,
    origin,
    text_or_excuse,
)
from asynctest_kit.introspection.stacks import format_stack, traceback_stack

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_MAX_NOTES = 20


class Advice(NamedTuple):
    """What a front end tells a new user, in its own spelling. Each is said once in a process."""

    lost_error: str = ""
    timeout: str = ""


_said: set[str] = set()


def add_notes(error: BaseException, test: RunningTest, cancellation: BaseException | None) -> None:
    """Add to `error` all that may have led to it, and take that off the test's lists."""
    if cancellation is not None and (where := text_or_excuse(_place_of, cancellation)):
        add_note(error, f"\nBefore this, the test was cancelled here:\n{where}")
    notes: list[tuple[str, Detail]]
    notes = [("Also", each) for each in test.lost.take() + test.lost.to_warn_of]
    notes, test.notes = notes + test.notes, []
    for title, detail in notes[:_MAX_NOTES]:
        if detail is not error and (text := text_or_excuse(_render, detail)):
            add_note(error, f"\n{title}:\n{text}")
    if len(notes) > _MAX_NOTES:
        add_note(error, f"\n... and {len(notes) - _MAX_NOTES} more")


def advise(error: BaseException, test: RunningTest, advice: Advice) -> None:
    """On the first timeout or lost error, say how to change the limit or to expect the error."""
    if isinstance(error, DeadlineExceeded):
        text = advice.timeout
    else:
        is_lost = test.lost.was_recorded(error) and not isinstance(error, NeverAwaited)
        text = advice.lost_error if is_lost else ""
    if text and text not in _said:
        _said.add(text)
        add_note(error, f"\n{text}")


def warn_of_lost_errors(test: RunningTest) -> None:
    """Show each lost error that does not fail the test as a warning."""
    while test.lost.to_warn_of:
        error = test.lost.to_warn_of.pop(0)
        text = (
            f"A lost error in {test.mark.name or 'a test'}:\n{text_or_excuse(format_error, error)}"
        )
        stack = traceback_stack(error.__traceback__)
        own = [place for place in stack if origin(place.filename) is Origin.USER]
        filename, line = own[-1][:2] if own else (test.mark.name, 0)
        if (seen := test.seen_warnings) is not None:
            if (type(error), filename, line) in seen:
                continue
            seen.add((type(error), filename, line))
        tally.counts["warned"] += 1
        warnings.warn_explicit(text, LostErrorWarning, filename, line)


def _place_of(error: BaseException) -> str:
    return format_stack(traceback_stack(error.__traceback__))


def _render(detail: Detail) -> str:
    if isinstance(detail, BaseException):
        return format_error(detail)
    return detail if isinstance(detail, str) else detail()
