"""Say what everything was doing when a deadline passed."""

import threading
import time
from collections.abc import Iterable
from types import BuiltinFunctionType

from asynctest_kit.loop import threads
from asynctest_kit.loop.backend import TEST_TASK_NAME
from asynctest_kit.loop.current import current_loop, current_test
from asynctest_kit.loop.stacks import (
    Stack,
    format_folded,
    format_stack,
    has_user_frame,
    thread_stack,
)
from asynctest_kit.loop.tasks import Task, describe


def blocked(stack: Stack, subject: str = "The loop") -> str:
    """Describe the synchronous call that had to be interrupted."""
    return f"{subject} was blocked here:\n{format_stack(stack)}" if stack else ""


def waiting(tasks: Iterable[Task], own: Task | None = None) -> str:
    """Describe `own`, the task that ran out of time, then the other tasks and the busy threads."""
    paragraphs = []
    if own is not None and (chain := format_stack(describe(own)[1])):
        paragraphs.append(f"It was waiting here:\n{chain}")
    others = (describe(task) for task in tasks if task is not own)
    paragraphs += format_folded("task", (each for each in others if _is_at_work(*each)))
    paragraphs += format_folded("thread", _working_threads())
    loop = current_loop()
    if loop is not None and loop.clock is not None:
        paragraphs.append(loop.clock.explain())
    elif loop and loop.name == "asyncio" and not isinstance(time.monotonic, BuiltinFunctionType):
        paragraphs.append(
            "time.monotonic is patched, and asyncio's timers don't fire while it stands still. "
            "virtual_time=True skips sleeps without that."
        )
    return "\n\n".join(filter(None, paragraphs))


def _is_at_work(name: str, stack: Stack) -> bool:
    return has_user_frame(stack) or (name != TEST_TASK_NAME and bool(format_stack(stack)))


def _working_threads() -> list[tuple[str, Stack]]:
    test = current_test()
    others = [each for each in threading.enumerate() if each is not threading.current_thread()]
    found = []
    for thread, state in threads.states(others).items():
        stack = thread_stack(thread.ident or 0)
        # An older thread with none of the user's code is the test runner's own business.
        relevant = has_user_frame(stack) or test is None or thread in test.threads.alive()
        if state is not threads.ThreadState.IDLE and relevant:
            found.append((thread.name, stack))
    return found
