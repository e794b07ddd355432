"""`Host`: a name and port on the test's network, and the controls for its faults."""

import math
from collections.abc import Generator
from typing import Any, Self

from asynctest_kit.introspection.code_origin import user_location
from asynctest_kit.network.conditions import KINDS, FaultKind
from asynctest_kit.network.entrance import Entrance
from asynctest_kit.network.received import ReceivedRequest, RequestLog
from asynctest_kit.network.routes import Route
from asynctest_kit.sockets import tls

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class Host:
    """A fake app or a relay, as `Network.serve` and `Network.relay` return it."""

    __slots__ = ("_conditions", "_entrance", "_log", "_route")

    def __init__(self, route: Route, entrance: Entrance, log: RequestLog | None) -> None:
        self._route = route
        self._conditions = route.conditions
        self._entrance = entrance
        self._log = log

    def __repr__(self) -> str:
        return "<Host {}, really at {}:{}>".format(self._conditions.label, *self.address)

    def __await__(self) -> Generator[Any, None, Self]:
        # So that one return type fits `serve` in sync and in async code.
        yield from ()
        return self

    @property
    def address(self) -> tuple[str, int]:
        """The host's real address, for a client that looks names up or connects in C."""
        return self._route.real_address

    @property
    def ca_file(self) -> str:
        """The path of the test CA's certificate, for such a client to verify an https host."""
        return tls.ca_file()

    @property
    def requests(self) -> list[ReceivedRequest]:
        """The requests that have reached the app, oldest first."""
        if self._log is None:
            raise AttributeError(
                f"{self._conditions.label} is a relay, which doesn't read what it carries. "
                "Only a host from network.serve() has requests."
            )
        return self._log.all()

    @property
    def latency(self) -> float:
        """The seconds that data takes each way, on the loop's clock."""
        return self._conditions.latency

    @latency.setter
    def latency(self, seconds: float) -> None:
        if not isinstance(seconds, int | float) or not 0 <= seconds < math.inf:
            raise ValueError(
                f"latency must be a finite number of seconds from 0, not {seconds!r}. "
                'For a host that never answers, use fail("hang").'
            )
        self._change(f"has a latency of {seconds:g} s")
        self._conditions.latency = seconds

    def fail(self, kind: FaultKind, times: int = 1) -> None:
        """Make the next `times` attempts fail, after the faults that are waiting already.

        "dns", "refuse", "reset" and "hang" come before the app sees the request; "lose_response"
        and "truncate" after it has handled it. A fault that is never met fails the test.
        """
        if kind not in KINDS:
            raise ValueError(f"{kind!r} is no fault. The faults are {', '.join(map(repr, KINDS))}.")
        if not isinstance(times, int) or isinstance(times, bool) or times < 0:
            raise ValueError(
                f"times must be a whole number from 0, not {times!r}. "
                "For a host that fails until further notice, use down()."
            )
        if kind == "dns" and self._route.name == self._route.address:
            raise ValueError(f'{self._route.name} is an address, so no "dns" fault can hit it.')
        self._change("")
        if times:
            self._conditions.add_fault(kind, times, user_location())
            self._entrance.prepare_for_next_fault()

    def down(self) -> None:
        """Drop the open connections, and refuse new ones until `up`."""
        self._change("went down")
        self._entrance.shut()

    def up(self) -> None:
        """Accept connections again."""
        self._change("came up")
        self._entrance.reopen()

    def _change(self, event: str) -> None:
        if self._entrance.is_closed:
            raise RuntimeError(
                f"{self._conditions.label} ended with the test that made it. "
                "Serve it again in each test, or in set-up."
            )
        if event:
            self._conditions.journal.add(f"{self._conditions.label} {event}")
