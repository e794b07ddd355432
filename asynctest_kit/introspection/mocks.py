"""Read a clock that a test may have mocked, without using up the values of the mock."""

import functools
import time
from collections.abc import Callable, Iterator

# The partial keeps the real function from tools that freeze time by patching.
_REAL = {name: functools.partial(getattr(time, name)) for name in ("monotonic", "time")}


def read_clock(name: str) -> float:
    """Call the function `time.NAME`. If a list of values stands in for it, call the real one."""
    clock: Callable[[], float] = getattr(time, name)
    is_scripted = isinstance(getattr(clock, "side_effect", None), Iterator)
    return (_REAL[name] if is_scripted else clock)()
