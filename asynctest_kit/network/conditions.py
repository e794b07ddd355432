"""`Conditions`: the state of the way to one host, and which fault each attempt meets."""

import threading
from collections import deque
from collections.abc import Container
from dataclasses import dataclass
from typing import Literal, get_args

from asynctest_kit.network.flaky import Flakiness
from asynctest_kit.network.journal import Journal
from asynctest_kit.network.traffic import Attempt

FaultKind = Literal["dns", "refuse", "reset", "hang", "lose_response", "truncate"]
KINDS: tuple[FaultKind, ...] = get_args(FaultKind)
#: The faults that only a new connection can meet.
OF_CONNECTING = KINDS[:2]
_OF_REQUESTS = KINDS[2:]

_STORIES = {
    "dns": "the look-up of {host} failed",
    "refuse": "{host} refused a connection",
    "reset": "the connection to {host} was reset before {what} arrived",
    "hang": "{what} never reached {host}, and the connection went silent",
    "lose_response": "{host} handled {what}, and its response was lost",
    "truncate": "{host} handled {what}, and its response broke off",
}


@dataclass(eq=False)
class _Fault:
    """One call of `Host.fail`."""

    kind: FaultKind
    times: int
    place: str
    met: int = 0


class Conditions:
    """The latency and the faults of the host `label`. Any thread may use it."""

    latency = 0.0
    is_down = False
    #: How often the loop has taken a connection or data from a client.
    arrivals = 0
    #: The connections that `fault_of_connecting` has let through, and that are not yet accepted.
    _expected = 0

    def __init__(self, label: str, journal: Journal, flakiness: Flakiness | None) -> None:
        self.label = label
        self.journal = journal
        self._flakiness = flakiness
        self._faults: deque[_Fault] = deque()
        self._lock = threading.Lock()

    def add_fault(self, kind: FaultKind, times: int, place: str) -> None:
        """Queue a fault, which was asked for at `place`, behind the others."""
        with self._lock:
            self._faults.append(_Fault(kind, times, place))

    @property
    def awaits_connection(self) -> bool:
        """Whether the next fault is one that only a new connection can meet."""
        with self._lock:
            return bool(self._faults) and self._faults[0].kind in OF_CONNECTING

    def take(self, kinds: Container[FaultKind]) -> FaultKind | None:
        """Use up the next fault, if it is of one of these kinds."""
        with self._lock:
            if not self._faults or (fault := self._faults[0]).kind not in kinds:
                return None
            fault.met += 1
            if fault.met == fault.times:
                self._faults.popleft()
            return fault.kind

    def fails_look_up(self) -> bool:
        """Decide whether a look-up of the name fails."""
        return self._told(self.take(("dns",))) is not None

    def fault_of_connecting(self, on_test_thread: bool) -> FaultKind | None:
        """Decide how an attempt to connect fails. A client may have cached the address."""
        kind = self.take(OF_CONNECTING)
        if kind is None and self.is_down:
            self.journal.add(f"{self.label} refused a connection, as it is down")
            return "refuse"
        if kind is None and on_test_thread and self._flakiness and not self._faults:
            kind = "refuse" if self._flakiness.refuses(self.label, self._story) else None
        with self._lock:
            self._expected += kind is None
        return self._told(kind)

    def admits_connection(self) -> bool:
        """Decide whether an accepted connection may stay. One from C code has met no fault yet."""
        with self._lock:
            self.arrivals += 1
            was_expected, self._expected = self._expected > 0, max(0, self._expected - 1)
        return not self.is_down and (was_expected or not self._told(self.take(OF_CONNECTING)))

    def decide(self, attempt: Attempt) -> None:
        """Set the fault and the delays that `attempt` meets."""
        attempt.fault = self.take(_OF_REQUESTS)
        if attempt.fault is None and self._flakiness is not None:
            self._flakiness.vary(attempt, self.label, self._story)
        if attempt.fault in ("reset", "hang"):
            self.tell(attempt)

    async def be_late(self, seconds: float) -> None:
        """Wait for one of the delays that `decide` has set."""
        if seconds and self._flakiness is not None:
            await self._flakiness.be_late(seconds)

    def tell(self, attempt: Attempt) -> None:
        """Note in the journal that the fault of `attempt` has happened."""
        self.journal.add(self._story(attempt.fault or "", attempt.what))

    def waiting(self) -> list[object]:
        """Return the faults that are waiting for an attempt."""
        with self._lock:
            return list(self._faults)

    def drop_unmet(self, spared: Container[object]) -> list[str]:
        """Take the waiting faults off the queue, apart from `spared`, and describe each."""
        with self._lock:
            unmet = [each for each in self._faults if each not in spared]
            self._faults = deque(each for each in self._faults if each in spared)
            return [
                f"{self.label}: fail({each.kind!r}, times={each.times})"
                + (f" at {each.place}" if each.place else "")
                + (f" was met {each.met} of {each.times} times" if each.met else " was never met")
                for each in unmet
            ]

    def _told(self, kind: FaultKind | None) -> FaultKind | None:
        if kind is not None:
            self.journal.add(self._story(kind, ""))
        return kind

    def _story(self, kind: str, what: str) -> str:
        return _STORIES[kind].format(host=self.label, what=what)
