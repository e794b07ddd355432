"""Look at the frames of threads that are running, without crashing Python 3.11."""

import _thread
import gc
import sys
from types import FrameType

from asynctest_kit.fallbacks import warn_once
from asynctest_kit.introspection.private_apis import runs_without_gil


def current_frames() -> dict[int, FrameType]:
    """Return the innermost frame of each other thread, in a state that is safe to walk.

    Python 3.11 makes frame objects on demand, and making one may start the collector. That runs
    Python code, so the frame's thread can move on meanwhile, and the process crashes or deadlocks.
    """
    if runs_without_gil():
        warn_once(
            "this Python runs without the GIL",
            "reading other threads' stacks, as the kit does for deadlines, virtual time and the "
            "end of a test, can crash the process. Set PYTHON_GIL=1",
        )
    with collector_paused:
        frames = sys._current_frames()
        del frames[_thread.get_ident()]  # this frame must not hold itself
        for frame in frames.values():
            caller: FrameType | None = frame
            while caller is not None:
                caller = caller.f_back
    return frames


class _CollectorPause:
    """A `with` block without garbage collection. Several threads may be in one at once."""

    def __init__(self) -> None:
        self._inside: list[None] = []
        self._resume = False

    def __enter__(self) -> None:
        self._inside.append(None)
        if gc.isenabled():
            gc.disable()
            self._resume = True

    def __exit__(self, *error: object) -> None:
        self._inside.pop()
        if self._resume and not self._inside:
            self._resume = False
            gc.enable()


collector_paused = _CollectorPause()
