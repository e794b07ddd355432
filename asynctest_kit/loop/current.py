"""The test that is running, for code that has no reference to it."""

import contextvars
import sys
from typing import TYPE_CHECKING, Literal

from asynctest_kit.loop.private import running_asyncio_loop
from asynctest_kit.settings import get_async_test_timeout, optional_duration

if TYPE_CHECKING:
    from asynctest_kit.loop.backend import Loop
    from asynctest_kit.loop.supervisor import Supervisor

#: Innermost last: a test may run other tests. Not a context variable, as threads must see it.
running_tests: list["Supervisor"] = []

#: Marks the tasks and callbacks of one test, or of a class's fixtures, on a loop that is shared.
owner: contextvars.ContextVar[object] = contextvars.ContextVar("asynctest_kit.owner")


def current_test() -> "Supervisor | None":
    """Return the supervisor of the kit test that is running, if one is."""
    innermost = running_tests[-1:]
    return innermost[0] if innermost else None


def current_loop() -> "Loop | None":
    """Return the loop of the kit test that is running, if one is."""
    test = current_test()
    return None if test is None else test.driver.loop


def default_timeout() -> float:
    """Return the seconds that a wait gets unless its caller says otherwise."""
    test = current_test()
    return get_async_test_timeout() if test is None else test.timeout


def seconds_for(timeout: float | str | None) -> float:
    """Return the deadline of a wait that was given `timeout`."""
    return optional_duration(timeout) or default_timeout()


def running_library() -> Literal["asyncio", "trio"] | None:
    """Return the library whose loop is running the caller, if one is."""
    if running_asyncio_loop() is not None:
        return "asyncio"
    trio = sys.modules.get("trio")
    return "trio" if trio is not None and trio.lowlevel.in_trio_task() else None


def report_lost_error(error: BaseException, where: str) -> bool:
    """Charge `error`, raised in `where`, to the running test.

    False means that nobody took it (no test runs, or it isn't strict): the caller must show it.
    """
    test = current_test()
    return test is not None and test.lost.record(error, where)


def note_on_failure(title: str, detail: BaseException | str) -> None:
    """Show `detail` if the running test fails."""
    test = current_test()
    if test is not None:
        test.notes.append((title, detail))
