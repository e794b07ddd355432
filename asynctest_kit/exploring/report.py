"""The notes that the race finder adds to the error of a test."""

import unittest

from asynctest_kit.exploring.attempt import Attempt
from asynctest_kit.introspection.code_origin import add_note, format_error, text_or_excuse
from asynctest_kit.schedules.tokens import Token
from asynctest_kit.settings import SCHEDULE_VARIABLE

_MAX_CHOICES = 20


def race(
    errors: list[BaseException], run: Attempt, token: Token, found_in: str, verdict: str
) -> BaseException:
    """Return the error of a schedule that has been shrunk, and has failed again on replay."""
    opening = f"The test passes in the usual order, and failed in {found_in}."
    if not token.choices:
        opening += " No choice of timing was needed: it depends on `random`, or on a thread."
    return _with_notes(
        errors, opening, verdict, _choices(run, "It is enough that"), _steps(run), _how(token)
    )


def unrepeatable(
    errors: list[BaseException], run: Attempt, token: Token, found_in: str
) -> BaseException:
    """Return the error of a schedule that passed when it was replayed."""
    opening = (
        f"The test passes in the usual order, and failed in {found_in}. The failure did not repeat "
        "when that schedule was replayed, so it also depends on something that a schedule can't "
        "control, such as threads, outside I/O or the state that earlier runs left."
    )
    return _with_notes(errors, opening, _choices(run, "In that schedule"), _how(token))


def replayed(errors: list[BaseException], run: Attempt, token: Token, misfit: str) -> BaseException:
    """Return the error of a schedule that the user asked for."""
    opening = f"The test failed under {SCHEDULE_VARIABLE}={token}"
    return _with_notes(errors, opening, misfit, _choices(run, "In that schedule"), _steps(run))


def in_usual_order(errors: list[BaseException]) -> BaseException:
    """Return the error, or the skip, of the first run."""
    if isinstance(errors[0], unittest.SkipTest):
        return errors[0]
    return _with_notes(errors, "This is in the usual order, on the virtual time that explore uses.")


def fails_only_at_first(errors: list[BaseException]) -> BaseException:
    """Return the error of a first run that passed when it was repeated."""
    return _with_notes(
        errors,
        "This is in the usual order, on the virtual time that explore uses. A second run passed, "
        "so it depends on what the first one left, such as a cache, or on threads or outside I/O.",
    )


def fails_when_repeated(errors: list[BaseException]) -> BaseException:
    """Return the error of a test that can pass only once in a process."""
    return _with_notes(
        errors,
        "The test passed once, and now fails in the usual order too. So a run leaves something "
        "behind, such as a row, a global or an object that is bound to the first loop. Exploring "
        "runs the test many times: make that afresh in set-up.",
    )


def misfit(token: Token, missed: int, name: str) -> str:
    """Say that some of a token's choices never came up."""
    return (
        f"The schedule {token} no longer fits the code of {name}: {missed} of its "
        f"{len(token.choices)} choices never came up, so this run was not the one that it "
        "recorded. Explore the test again, and keep a new token if it still fails."
    )


def _choices(run: Attempt, opening: str) -> str:
    story = run.schedule.story
    lines = [f"  * {each}" for each in story[:_MAX_CHOICES]]
    if len(story) > _MAX_CHOICES:
        lines.append(f"  ... and {len(story) - _MAX_CHOICES} more")
    return "\n".join([f"{opening}:", *lines]) if story else ""


def _steps(run: Attempt) -> str:
    table = "" if run.trace is None else text_or_excuse(run.trace.text)
    return table and f"The last steps, on the loop's clock:\n{table}"


def _how(token: Token) -> str:
    return (
        f"To run just this schedule, under any runner or debugger:\n  {SCHEDULE_VARIABLE}={token}\n"
        f'To keep it as a regression test, give the test replay="{token}"'
    )


def _with_notes(errors: list[BaseException], *paragraphs: str) -> BaseException:
    first, *later = errors
    for error in later:
        add_note(first, f"\nThen:\n{text_or_excuse(format_error, error)}")
    for paragraph in filter(None, paragraphs):
        add_note(first, f"\n{paragraph}")
    return first
