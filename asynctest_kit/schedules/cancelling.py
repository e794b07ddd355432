"""Work that a schedule may cancel at any of its waits."""

import inspect
from collections import Counter
from collections.abc import Awaitable, Callable, Generator
from typing import Any

from asynctest_kit.introspection.stacks import Stack, await_chain, generator_drivers
from asynctest_kit.introspection.tasks import is_unstarted
from asynctest_kit.schedules.schedule import Kind, Schedule
from asynctest_kit.schedules.variations import at

_AS_IT_BEGINS, _AS_IT_ENDS = 1, 2


class Cancelling:
    """An awaitable that steps `work`, and at each wait asks the schedule whether to cancel it."""

    #: The backend's way to cancel: it gets what the wait yielded, and whether to act at once.
    cancel: Callable[[Any, bool], None]
    #: If set, it is called as the work resumes from a wait at whose end it is cancelled.
    cancel_on_resume: Callable[[], None] | None = None
    was_cancelled = False

    def __init__(self, work: Awaitable[Any], schedule: Schedule) -> None:
        self._work = work
        self._schedule = schedule
        self._visits: Counter[Stack] = Counter()
        self.name: str = getattr(work, "__name__", type(work).__name__)

    def close_if_unstarted(self) -> None:
        """Keep work whose caller gave up before its first step from counting as forgotten."""
        if inspect.iscoroutine(self._work) and is_unstarted(self._work):
            self._work.close()

    def __await__(self) -> Generator[Any, Any, Any]:
        work: Any = self._work
        generator = work if inspect.isgenerator(work) else work.__await__()
        resume, outcome = generator.send, None
        while True:
            try:
                yielded = resume(outcome)
            except StopIteration as stop:
                return stop.value
            finally:
                outcome = None  # an exception's traceback holds this frame
            answer = 0 if self.was_cancelled else self._choose()
            if answer:
                self.cancel(yielded, answer == _AS_IT_BEGINS)
            try:
                resume, outcome = generator.send, (yield yielded)
            except GeneratorExit:
                generator.close()
                raise
            except BaseException as error:
                resume, outcome = generator.throw, error
            if answer and self.cancel_on_resume is not None:
                self.cancel_on_resume()

    def _choose(self) -> int:
        place = await_chain(self._work)
        # A wait in a loop must not take all the turns from the waits after it.
        self._visits[place] += 1
        weight = 1 / self._visits[place]
        if answer := self._schedule.propose(Kind.CANCEL, self.name, _AS_IT_ENDS, weight):
            wait = f"its wait{at(place)}"
            moment = (
                f"as {wait} began"
                if answer == _AS_IT_BEGINS
                else f"when {wait} had ended, but before it could go on"
            )
            self.was_cancelled = self._schedule.take(f"{self.name}() was cancelled {moment}")
        return answer


generator_drivers.add(Cancelling.__await__.__code__)
