"""Keep a test's `os._exit(0)` from ending the run as if it had passed."""

import os
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn


@contextmanager
def catching_hard_exit(report: Callable[[str, str], object]) -> Iterator[None]:
    """Make os._exit report an error and fail. Its status 0 would pass for a green run."""
    real_exit, runner = os._exit, os.getpid()

    def guarded_exit(status: int) -> NoReturn:
        try:
            if os.getpid() == runner:  # a forked child may leave as it likes
                stack = "".join(traceback.format_stack(sys._getframe(1), limit=1))
                asked, status = status, 1
                report(stack, f"os._exit({asked}) ended the run. With -j it would have gone on.")
        finally:
            real_exit(status)

    os._exit = guarded_exit
    try:
        yield
    finally:
        if os._exit is guarded_exit:
            os._exit = real_exit
