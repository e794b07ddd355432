"""`Journal`: what the network has done in one test, in words for the report of a failure."""

from collections import deque

from asynctest_kit.core.running_test import RunningTest

_MAX_EVENTS = 40
_MAX_BLOCKED = 10


class Journal:
    """The last events of one test's network. Any thread may add to it."""

    def __init__(self, test: RunningTest) -> None:
        self._test = test
        self._began = test.loop.time()
        self._events: deque[tuple[float, str]] = deque(maxlen=_MAX_EVENTS)
        self._count = 0
        self._blocked: dict[str, None] = {}

    def add(self, event: str) -> None:
        """Note an event, at the loop's time."""
        self._count += 1
        self._events.append((self._test.loop.time() - self._began, event))
        self._show_on_failure()

    def add_blocked(self, advice: str) -> None:
        """Note something that the network kept from leaving. Later events don't push it out."""
        if len(self._blocked) < _MAX_BLOCKED:
            self._blocked[advice] = None
        self._show_on_failure()

    def _show_on_failure(self) -> None:
        # Each failure, as of a subtest, uses the notes up.
        if (note := ("What the network did", self._text)) not in self._test.notes:
            self._test.notes.insert(0, note)

    def _text(self) -> str:
        lines = [f"  {moment:8.3f} s  {event}" for moment, event in self._events.copy()]
        if left_out := self._count - len(lines):
            lines.insert(0, f"  ... {left_out} earlier events")
        return "\n".join([*lines, *(f"  {advice}" for advice in list(self._blocked))])
