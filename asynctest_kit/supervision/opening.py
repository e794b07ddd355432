"""Open the supervision of one test, on a loop of its own or on a shared one.

Every front end starts a test here, runs its parts with `Supervisor.phase`, and ends it with
`Supervisor.finish`.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

from asynctest_kit.backends.asyncio.private_apis import remember_current_loop
from asynctest_kit.core.interfaces import Loop, Undo
from asynctest_kit.patches.replacing import undo_all
from asynctest_kit.settings import SCHEDULE_VARIABLE, Options
from asynctest_kit.supervision.driver import Driver
from asynctest_kit.supervision.supervisor import Supervisor


class OpenLoop(NamedTuple):
    """A loop that is ready for tests."""

    loop: Loop
    #: Whether the kit must close it. If not, it is left as it was found.
    owned: bool = True
    #: The front end's own object for the loop, if it has one.
    handle: object = None

    def let_go(self) -> None:
        """Close the loop, or give it back."""
        (self.loop.close if self.owned else self.loop.release)()


def asks_to_explore(options: Options) -> bool:
    """Tell whether a test with these options goes to the explorer, which may yet run it plainly."""
    return bool(options.explore or options.replay or os.environ.get(SCHEDULE_VARIABLE))


def open_test(
    name: str, options: Options, open_loop: Callable[[], OpenLoop], one_task: bool = True
) -> tuple[Supervisor, OpenLoop]:
    """Start to supervise the test `name` on the loop from `open_loop`. See `Driver.one_task`."""
    undo: list[Undo] = [remember_current_loop()]
    try:
        opened = open_loop()
        undo.append(opened.let_go)
        driver = Driver(opened.loop)
        driver.one_task, driver.mark.name = one_task, name
        supervisor = Supervisor(driver, options, opened.owned)
    except BaseException:
        undo_all(undo)
        raise
    supervisor.undo_at_end += undo
    return supervisor, opened
