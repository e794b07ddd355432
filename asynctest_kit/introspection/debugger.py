"""Tell whether a person is looking at a stopped program.

A trace function proves nothing, since coverage sets one too. A debugger's prompt on a stack does.
"""

import sys
import traceback
from types import FrameType

from asynctest_kit.introspection.thread_frames import current_frames

_PYDEVD_PROMPTS = ("do_wait_suspend", "_do_wait_suspend")


def _is_prompt(frame: FrameType) -> bool:
    name = frame.f_code.co_name
    if name in _PYDEVD_PROMPTS:
        return True
    module = frame.f_globals.get("__name__")
    # bdb calls every prompt built on it (pdb, ipdb, pudb) from these.
    return (module == "bdb" and name.startswith("dispatch_")) or (
        module == "pdb" and name == "interaction"
    )


def stops_all_threads() -> bool:
    """Tell whether debugpy or PyCharm is loaded."""
    return "pydevd" in sys.modules


def is_paused() -> bool:
    """Tell whether any thread is stopped in pdb, a relative of it, debugpy or PyCharm."""
    if "bdb" not in sys.modules and not stops_all_threads():
        return False
    return any(
        _is_prompt(frame)
        for top in current_frames().values()
        for frame, _ in traceback.walk_stack(top)
    )
