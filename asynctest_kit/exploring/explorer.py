"""Run one test under many schedules. When one fails, shrink it, replay it and explain it."""

import os
import random
import unittest
import warnings
from collections.abc import Callable, Collection
from typing import NamedTuple

from asynctest_kit import tally
from asynctest_kit.backends.portable import backend_named
from asynctest_kit.core.errors import DeadlineExceeded, ScheduleWarning
from asynctest_kit.exploring import impatience, report
from asynctest_kit.exploring.attempt import Attempt
from asynctest_kit.introspection.real_time import now
from asynctest_kit.schedules.schedule import Choices, Schedule
from asynctest_kit.schedules.search import RandomSchedules, shrink
from asynctest_kit.schedules.tokens import Token, hash_of_test, parse_token
from asynctest_kit.settings import SCHEDULE_VARIABLE, Options

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

#: Runs the whole test once, with fresh set-up and teardown, and returns its errors or its skip.
RunOnce = Callable[[Attempt], list[BaseException]]

#: The obstacle of a test with `@given`.
HYPOTHESIS = "Hypothesis chooses other examples in each run. Explore one example in a plain test"

#: Real seconds that shrinking may take.
_SHRINK_SECONDS = 20.0
_REPLAYS = 3
_NO_LIMIT = 86400.0
_PROGRESS_EVERY = 1.0


class Subject(NamedTuple):
    """A test, as the race finder knows it."""

    id: str
    #: Its function's name, with its parameters but not its backend. It is the same in any runner.
    name: str
    backend: str
    options: Options
    #: False if only the command line asks for exploring. Then it runs plainly if it must.
    insists: bool
    #: Why the front end can't run it many times, or "".
    obstacle: str = ""
    #: The names of the other tests that have the same `replay` tokens, as those of a class do.
    siblings: Collection[str] = ()


class _Run(NamedTuple):
    """An attempt that is over."""

    attempt: Attempt
    errors: list[BaseException]

    @property
    def has_failed(self) -> bool:
        return bool(self.errors) and not isinstance(self.errors[0], unittest.SkipTest)

    def fails_like(self, other: "_Run") -> bool:
        return self.has_failed and _kind(self.errors[0]) is _kind(other.errors[0])


def _kind(error: BaseException) -> type:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return type(error)


def explore(subject: Subject, run_once: RunOnce) -> bool:
    """Run the test under the schedules that its options, or the environment, ask for.

    Raise its failure or its skip, and return True if it passed. False means that the front end
    must now run it plainly.
    """
    state = random.getstate()
    try:
        return _Explorer(subject, run_once).run()
    finally:
        random.setstate(state)


class _Explorer:
    """The exploration of one test."""

    def __init__(self, subject: Subject, run_once: RunOnce) -> None:
        self._subject = subject
        self._options = subject.options
        self._run_once = run_once
        self._hash = hash_of_test(subject.name)
        self._is_patient = True
        self._seen_warnings: set[object] = set()

    def run(self) -> bool:
        subject, options = self._subject, self._options
        kept = [parse_token(each, "replay") for each in options.replay]
        if text := os.environ.get(SCHEDULE_VARIABLE, "").strip():
            token = parse_token(text, SCHEDULE_VARIABLE)
            if (token.backend, token.test_hash) == (subject.backend, self._hash):
                self._refuse_obstacle()
                self._replay(token)
                return True
            tally.counts["other_token"] += 1
        others = set(map(hash_of_test, subject.siblings)) - {self._hash}
        kept = [t for t in kept if t.test_hash not in others and self._is_for_this_backend(t)]
        if not (options.explore or kept):
            return False
        if not (subject.insists or kept) and self._obstacle():
            return self._give_up()
        self._refuse_obstacle()
        began, usual = now(), self._usual_order()
        self._usual_seconds = now() - began
        if usual.has_failed and not (subject.insists or kept):
            return self._give_up()  # it may need real time
        if usual.errors:
            raise report.in_usual_order(usual.errors)
        for token in kept:
            self._replay(token)
        if options.explore:
            self._search(usual)
        return True

    def _is_for_this_backend(self, token: Token) -> bool:
        """A token for one of the test's other backends is left to that one."""
        return token.backend == self._subject.backend or token.backend not in self._options.backends

    def _obstacle(self) -> str:
        if (scope := self._options.loop_scope) != "test":
            return (
                f"each schedule needs a fresh loop, and loop_scope={scope!r} shares one. Give this "
                "test a loop of its own"
            )
        return backend_named(self._subject.backend).cannot_explore or self._subject.obstacle

    def _refuse_obstacle(self) -> None:
        if obstacle := self._obstacle():
            raise ValueError(f"{self._subject.name} can't be explored or replayed: {obstacle}.")

    def _give_up(self) -> bool:
        tally.counts["unexplored"] += 1
        return False

    def _attempt(
        self, schedule: Schedule, traced: bool = False, max_timeout: float = _NO_LIMIT
    ) -> _Run:
        schedule.stretches_sleeps = self._options.stretch_sleeps
        attempt = Attempt(self._subject.backend, schedule, max_timeout, traced)
        attempt.seen_warnings = self._seen_warnings
        errors = self._run_once(attempt)
        # A skip doesn't excuse an error in the teardown after it.
        return _Run(attempt, [e for e in errors if not isinstance(e, unittest.SkipTest)] or errors)

    def _usual_order(self) -> _Run:
        usual = self._attempt(Schedule())
        schedule = usual.attempt.schedule
        self._is_patient = not schedule.lost_patience
        is_excusable = schedule.was_held or not self._subject.insists
        # Later runs find caches warm. Their passing must not be taken for the clock's doing.
        if usual.has_failed and is_excusable and not self._attempt(Schedule()).errors:
            raise report.fails_only_at_first(usual.errors)
        if usual.has_failed and schedule.was_held:
            # It may race a timer against a thread, which needs a clock that runs meanwhile.
            hurried = self._attempt(Schedule(is_patient=False))
            if not hurried.errors:
                self._is_patient = False
                return hurried
        return usual

    def _replay(self, token: Token) -> None:
        run = self._attempt(Schedule(token.choices, None, token.seed, token.is_patient), True)
        missed = len(token.choices.items() - run.attempt.schedule.taken.items())
        misfit = report.misfit(token, missed, self._subject.name) if missed else ""
        if run.has_failed:
            raise report.replayed(run.errors, run.attempt, token, misfit)
        if run.errors:
            raise run.errors[0]
        if misfit:
            warnings.warn_explicit(misfit, ScheduleWarning, self._subject.id, 0)

    def _search(self, usual: _Run) -> None:
        subject, total = self._subject, self._options.explore
        series = RandomSchedules(f"{self._options.explore_seed} {subject.name}")
        series.learn(usual.attempt.schedule)
        if not subject.insists and not usual.attempt.schedule.asked:
            total = 0  # there is nothing that a schedule could vary
        tally.counts["explored"] += 1
        report_at = now() + _PROGRESS_EVERY
        for number in range(1, total + 1):
            rates, seed = series.next_rates()
            run = self._attempt(Schedule(None, rates, seed, self._is_patient))
            tally.counts["schedules"] += 1
            if run.has_failed:
                return self._explain(run, f"schedule {number} of {total}")
            series.learn(run.attempt.schedule)
            if now() >= report_at:
                report_at = now() + _PROGRESS_EVERY
                for listener in tally.progress_listeners:
                    listener(subject.id, number, total)

    def _explain(self, found: _Run, found_in: str) -> None:
        seed, choices = found.attempt.schedule.seed, dict(found.attempt.schedule.taken)

        def again(planned: Choices, traced: bool = False, limit: float = _NO_LIMIT) -> _Run:
            return self._attempt(Schedule(planned, None, seed, self._is_patient), traced, limit)

        def confirmed(planned: Choices) -> _Run | None:
            replays = (again(planned, traced=True) for _ in range(_REPLAYS))
            return next((run for run in replays if run.fails_like(found)), None)

        # A hang that is no deadlock takes its whole timeout, each time that it is tried.
        is_hang = _kind(found.errors[0]) is DeadlineExceeded
        short = max(0.5, 30 * self._usual_seconds)
        limit = short if is_hang else _NO_LIMIT
        stop_at = now() + _SHRINK_SECONDS

        def still_fails(planned: Choices) -> Choices | None:
            if now() < stop_at and (run := again(planned, limit=limit)).fails_like(found):
                return run.attempt.schedule.taken
            return None

        smallest = shrink(choices, still_fails)
        final = confirmed(smallest) or (confirmed(choices) if smallest != choices else None)
        run = final or found
        taken = run.attempt.schedule.taken
        token = Token(self._subject.backend, self._hash, self._is_patient, seed, taken)
        if final is None:
            raise report.unrepeatable(run.errors, run.attempt, token, found_in)
        if taken or not self._attempt(Schedule(is_patient=self._is_patient)).has_failed:
            raise report.race(run.errors, run.attempt, token, found_in, self._verdict(run, short))
        if self._subject.insists:
            raise report.fails_when_repeated(run.errors)
        tally.counts["explored"] -= 1
        self._give_up()  # its first run, in the usual order, has passed

    def _verdict(self, failed: _Run, limit: float) -> str:
        """Say so if the test only gave its work too little time."""
        schedule = failed.attempt.schedule
        if not schedule.taken or (suspicion := impatience.suspicion_of(failed.attempt)) is None:
            return ""
        trial = Schedule(schedule.taken, None, schedule.seed, self._is_patient)
        trial.is_spared = suspicion.covers
        has_passed = not self._attempt(trial, max_timeout=limit).errors
        return suspicion.verdict if has_passed and trial.taken == schedule.taken else ""
