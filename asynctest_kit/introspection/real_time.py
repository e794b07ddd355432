"""The real clocks, which neither virtual time nor a test's mocks can change."""

import contextlib
import importlib.util
import sys
import time
from collections.abc import Callable
from importlib.machinery import BuiltinImporter, ModuleSpec
from types import SimpleNamespace
from typing import Any

from asynctest_kit.fallbacks import warn_once


def _load_time_again() -> object:
    with contextlib.suppress(ImportError):
        module = importlib.util.module_from_spec(ModuleSpec("time", BuiltinImporter))  # type: ignore[arg-type]
        if hasattr(module, "monotonic"):
            return module
    warn_once("this Python can't load `time` twice", 'virtual_time="all" is an error')
    return SimpleNamespace(**vars(time))


#: A second copy of the `time` module. Mocks, freezegun and virtual time change only the first.
own_time_module: Any = _load_time_again()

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
