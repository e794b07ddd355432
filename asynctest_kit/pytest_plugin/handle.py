"""The value of the `kit_test` fixture."""

import re
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, TypeVar, cast

from asynctest_kit.core.lost_errors import Expectation
from asynctest_kit.supervision.io_loop import IOLoop
from asynctest_kit.supervision.supervisor import Supervisor, current_supervisor

if TYPE_CHECKING:
    from asynctest_kit.clocks.virtual import VirtualClock
    from asynctest_kit.network import Network

T = TypeVar("T")
E = TypeVar("E", bound=BaseException)

__tracebackhide__ = True


class KitTest:
    """What `self` gives in a test case, for the test or the async fixture that is running."""

    @property
    def _supervisor(self) -> Supervisor:
        if (supervisor := current_supervisor()) is None:
            raise RuntimeError(
                "kit_test has no loop here. Use it in a test, in one of the test's own fixtures, "
                "or in a wider fixture that is an `async def`."
            )
        return supervisor

    @property
    def backend(self) -> str:
        """The backend of this test: "asyncio", "uvloop" or "trio"."""
        return self._supervisor.driver.backend

    @property
    def clock(self) -> "VirtualClock":
        """The loop's clock, under `virtual_time`."""
        if (clock := self._supervisor.driver.loop.clock) is None:
            raise AttributeError("kit_test.clock needs @pytest.mark.kit(virtual_time=True).")
        return cast("VirtualClock", clock)

    @property
    def io_loop(self) -> IOLoop:
        """The test's loop, with one way to schedule calls on any backend."""
        driver = self._supervisor.driver
        io_loop = IOLoop(driver.loop)
        io_loop._driver = driver
        return io_loop

    @property
    def network(self) -> "Network":
        """The fake hosts of this test. Once it is used, only they and loopback can be reached."""
        from asynctest_kit.network import network_of

        if not self._supervisor.test.mark.name:
            raise RuntimeError(
                "kit_test.network lasts for one test, and this fixture has a wider scope or "
                "another loop. Serve the host in a fixture that runs on the test's own loop."
            )
        return network_of(self._supervisor)

    def expect_background_error(
        self,
        kind: type[E] | tuple[type[E], ...],
        match: "str | re.Pattern[str] | None" = None,
    ) -> Expectation[E]:
        """Return a `with` block in which a task, callback or thread must raise `kind`."""
        return self._supervisor.expect(kind, match)

    async def enterSharedContext(self, factory: Callable[[], AbstractAsyncContextManager[T]]) -> T:
        """Return the value of `factory()`, which is entered once for this loop."""
        return await self._supervisor.resources.enter(factory)
