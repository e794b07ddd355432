"""Follow-ups: the tasks that a framework starts for a request, to run after its response.

They count as part of the app's call, so they are background work, like Starlette's tasks.
"""

import asyncio
import functools
from collections.abc import Callable
from typing import Any

from asynctest_kit.apps.error_capture import ErrorCapture, current_capture, record_caught
from asynctest_kit.patches.replacing import replace


def follow_tasks_of(cls: type, name: str, prepare: Callable[..., None] | None = None) -> None:
    """Make the asyncio tasks that a method starts follow-ups. `prepare` gets its arguments."""
    method = getattr(cls, name)

    @functools.wraps(method)
    def followed(*args: Any, **kwargs: Any) -> Any:
        capture = current_capture.get()
        if capture is None or not capture.running:
            return method(*args, **kwargs)
        if prepare is not None:
            prepare(*args, **kwargs)
        before = asyncio.all_tasks()
        result = method(*args, **kwargs)
        for task in asyncio.all_tasks() - before:
            capture.follow_ups += (task,)
            task.add_done_callback(functools.partial(_ended, capture, task is result))
        return result

    replace(cls, name, followed)


def _ended(capture: ErrorCapture, is_returned: bool, task: "asyncio.Task[object]") -> None:
    capture.follow_ups = tuple(each for each in capture.follow_ups if each is not task)
    # One that the app was given is like any other task: the app may yet ask for its error.
    if not is_returned and not task.cancelled() and (error := task.exception()) is not None:
        record_caught(error, "detached")
