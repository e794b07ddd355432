"""The real clocks, which neither virtual time nor a test's mocks can change."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import BuiltinImporter, ModuleSpec
from typing import Any

#: A second copy of the `time` module. Mocks, freezegun and virtual time change only the first.
own_time_module: Any = importlib.util.module_from_spec(
    ModuleSpec("time", BuiltinImporter)  # type: ignore[arg-type]
)

#: Real seconds, for durations and deadlines.
now: Callable[[], float] = own_time_module.monotonic
#: Block for real seconds.
sleep: Callable[[float], None] = own_time_module.sleep


def wall_time() -> float:
    """Return the real seconds since 1970, as an unpatched `time.time()` does."""
    # time-machine changes the C code that both copies share.
    hatch = getattr(sys.modules.get("time_machine"), "escape_hatch", None)
    if hatch is not None and hatch.is_travelling():
        with contextlib.suppress(ValueError):  # another thread has just ended the travel
            return float(hatch.time.time())
    return float(own_time_module.time())
