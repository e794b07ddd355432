"""The test that is running now, for code that has no reference to it."""

import contextvars
import math
import sys
from collections.abc import Callable
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

from asynctest_kit.core.errors import is_cancellation
from asynctest_kit.core.interfaces import Loop, Timer
from asynctest_kit.core.lost_errors import LostErrors
from asynctest_kit.introspection.code_origin import format_error
from asynctest_kit.introspection.new_objects import NewObjects
from asynctest_kit.introspection.thread_states import NewThreads
from asynctest_kit.settings import Options, get_async_test_timeout, optional_duration

if TYPE_CHECKING:
    from asynctest_kit.schedules.schedule import Schedule

#: Something to show if the test fails. A function is called then, for text that is costly or grows.
Detail = BaseException | str | Callable[[], str]


class Owner:
    """A mark on the tasks and callbacks of one test, or of shared set-up."""

    def __init__(self, name: str = "") -> None:
        #: The test's id, for reports. Shared set-up has none.
        self.name = name


class RunningTest:
    """A plain record of one test: what the low layers may read about it, or add to it."""

    #: The deadline from the decorator of the method that is running.
    own_timeout: float | None = None
    #: The race finder lowers this, since a deadlock is reported by the next deadline.
    max_timeout = math.inf
    #: The race finder's choices for this run, if it is one of an exploration.
    schedule: "Schedule | None" = None
    #: The test is over, so what is cancelled now is cancelled by the kit.
    finishing = False
    #: The futures, coroutines and task groups that it has made. None unless errors are hooked.
    new_objects: NewObjects | None = None

    def __init__(self, loop: Loop, options: Options, mark: Owner) -> None:
        self.mark = mark
        self.loop = loop
        self.options = options
        self.lost = LostErrors(options.strict)
        self.notes: list[tuple[str, Detail]] = []
        #: Called, and awaited if need be, before what the test has left on its loop is cancelled.
        self.last_waits: list[Callable[[], object]] = []
        self.threads = NewThreads()
        #: The lost errors that earlier runs of this test have shown as warnings, if it is explored.
        self.seen_warnings: set[object] | None = None
        #: Coroutines that need not be awaited. They are closed at the end.
        self.excused: list[Any] = []
        #: The executor jobs that have raised, with their errors.
        self.failed_jobs: list[tuple[Future[Any], BaseException]] = []

    @property
    def timeout(self) -> float:
        """The seconds that each wait gets unless its caller says otherwise."""
        seconds = self.own_timeout or self.options.timeout or get_async_test_timeout()
        return min(seconds, self.max_timeout)


#: Innermost last: a test may run other tests. Not a context variable, as threads must see it.
running_tests: list[RunningTest] = []

#: Whose code is running. It is set only where that matters, as on a loop that is shared.
owner: contextvars.ContextVar[Owner] = contextvars.ContextVar("asynctest_kit.owner")

#: In the code of a Hypothesis example, the timers to drop when it ends.
example_timers: contextvars.ContextVar[list[Timer]] = contextvars.ContextVar("asynctest_kit.timers")


def current_test() -> RunningTest | None:
    """Return the kit test that is running, if one is."""
    innermost = running_tests[-1:]
    return innermost[0] if innermost else None


def current_loop() -> Loop | None:
    """Return the loop of the kit test that is running, if one is."""
    test = current_test()
    return None if test is None else test.loop


def default_timeout() -> float:
    """Return the seconds that a wait gets unless its caller says otherwise."""
    test = current_test()
    return get_async_test_timeout() if test is None else test.timeout


def seconds_for(timeout: float | str | None) -> float:
    """Return the deadline of a wait that was given `timeout`."""
    return optional_duration(timeout) or default_timeout()


def started_by(context: contextvars.Context | None) -> str:
    """Return a clause that names the test behind `context`, if that is not the running one."""
    mark, test = None if context is None else context.get(owner), current_test()
    is_earlier = mark is not None and mark.name and test is not None and mark is not test.mark
    return f", started by the test {mark.name}" if mark and is_earlier else ""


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


def report_or_print(error: BaseException, where: str) -> None:
    """Charge `error` to the running test, or print it if no test takes it."""
    if not is_cancellation(error) and not report_lost_error(error, where):
        print(f"Exception in {where or 'the background'}:\n{format_error(error)}", file=sys.stderr)
