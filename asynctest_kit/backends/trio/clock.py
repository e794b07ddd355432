"""Trio's view of real or virtual time."""

from collections.abc import Iterator
from typing import Any

import trio

from asynctest_kit.backends.trio import private_apis
from asynctest_kit.backends.trio.tasks import tasks_below
from asynctest_kit.clocks.virtual import POLL, VirtualClock
from asynctest_kit.introspection.real_time import now


class TrioClock(trio.abc.Clock, trio.abc.Instrument):
    """The clock of a `TrioLoop`. As an instrument, it tells a virtual clock about activity."""

    #: Set to make trio end its run at once.
    broken = False

    def __init__(self, virtual: VirtualClock | None) -> None:
        self._virtual = virtual
        self._polled = False

    def start_clock(self) -> None:
        if self._virtual is not None:
            self._virtual._look_into(_TrioView())

    def current_time(self) -> float:
        if self.broken:
            raise RuntimeError("The loop was abandoned.")
        return now() if self._virtual is None else self._virtual.time()

    def deadline_to_sleep_time(self, deadline: float) -> float:
        if self._virtual is None or deadline <= self.current_time():
            return deadline - self.current_time()
        if private_apis.trio_waits_for_idle(trio.lowlevel.current_root_task()):
            return POLL  # such a task must wake before any timer does
        if not self._polled:
            self._polled = True  # I/O that is ready comes before any jump
            return 0
        self._polled = False
        return self._virtual.idle(deadline)

    def before_task_step(self, task: trio.lowlevel.Task) -> None:
        self._polled = False
        if self._virtual is not None:
            self._virtual.stir()

    def after_task_step(self, task: trio.lowlevel.Task) -> None:
        if (clock := self._virtual) is not None and clock._may_be_spinning():
            for frame, _ in task.iter_await_frames():
                is_asleep = frame.f_code.co_name == "sleep_until"
                if is_asleep and frame.f_locals.get("deadline") == clock.time():
                    clock._nudge()


class _TrioView:
    """What a virtual clock needs to know of the trio run on this thread."""

    def descriptors(self) -> dict[int, object]:
        return private_apis.watched_descriptors(trio.lowlevel.current_root_task())

    def coroutines(self) -> Iterator[Any]:
        return (task.coro for task in tasks_below(trio.lowlevel.current_root_task()))
