"""Tell a test that only gave its work too little time from one that has found a race.

The failing schedule is run once more, and the waits under suspicion get back the time by which it
has delayed the test. The damage of a race is still there afterwards.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.exploring.attempt import Attempt
from asynctest_kit.introspection.stacks import Stack, traceback_stack
from asynctest_kit.schedules.variations import at, in_ms, shown_places

_OPENING = "This looks like a test that counts on timing, and not like a race:"


class Suspicion(NamedTuple):
    """Some waits that may have been too short, and what to say if they were."""

    #: Takes the place of a sleep, or None for any other timer.
    covers: Callable[[Stack | None], bool]
    verdict: str


def suspicion_of(run: Attempt) -> Suspicion | None:
    """Return what is worth a trial after a traced run has failed."""
    if not run.errors or run.trace is None or isinstance(error := run.errors[0], DeadlineExceeded):
        return None
    if run.schedule.delay and all(map(_is_timeout, _leaves(error))):
        return Suspicion(
            lambda sleep: sleep is None,
            f"{_OPENING} the error is a timeout, and this schedule passes if timeouts allow for "
            f"its delay of {in_ms(run.schedule.delay)}. Give the timeout a second to spare, or "
            "handle it.",
        )
    first = next(_leaves(error))
    # An error that a task group has wrapped came before the wait for that group.
    wait = run.trace.last_wait if first is error else run.trace.last_wait_in_a_block
    # A sleep inside the code under test that is too short is that code's race.
    callers = {(each.filename, each.function) for each in traceback_stack(first.__traceback__)}
    if isinstance(first, AssertionError) and any((f, name) in callers for f, _, name in wait):
        return Suspicion(
            lambda sleep: at(shown_places(sleep or ())[:1]) == at(wait),
            f"{_OPENING} it sleeps{at(wait)} and then checks, and this schedule passes if it "
            "sleeps for longer. Wait for the work itself, or sleep for a second more.",
        )
    return None


def _leaves(error: BaseException) -> Iterator[BaseException]:
    if isinstance(error, BaseExceptionGroup):
        for each in error.exceptions:
            yield from _leaves(each)
    else:
        yield error


def _is_timeout(error: BaseException) -> bool:
    """Libraries have classes of their own, such as trio's TooSlowError and httpx's ReadTimeout."""
    names = (each.__name__ for each in type(error).__mro__)
    return any("Timeout" in name or name == "TooSlowError" for name in names)
