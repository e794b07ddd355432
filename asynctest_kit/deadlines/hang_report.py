"""The hang report, which says what everything was doing when a deadline passed."""

import threading
from collections.abc import Iterable

from asynctest_kit.core.running_test import current_loop, current_test
from asynctest_kit.core.test_task import TEST_TASK_NAME
from asynctest_kit.introspection import thread_states
from asynctest_kit.introspection.code_origin import Origin, origin, text_or_excuse
from asynctest_kit.introspection.stacks import (
    Stack,
    format_folded,
    format_stack,
    has_user_frame,
    thread_stack,
)
from asynctest_kit.introspection.tasks import Task, describe


def blocked(stack: Stack, subject: str = "The loop") -> str:
    """Describe the synchronous call that had to be interrupted."""
    return f"{subject} was blocked here:\n{text_or_excuse(format_stack, stack)}" if stack else ""


def waiting(tasks: Iterable[Task], own: Task | None = None) -> str:
    """Describe `own`, the task that ran out of time, then the other tasks and the busy threads."""
    return text_or_excuse(_waiting, tasks, own)


def _waiting(tasks: Iterable[Task], own: Task | None) -> str:
    paragraphs = []
    if own is not None and (chain := format_stack(describe(own)[1])):
        paragraphs.append(f"It was waiting here:\n{chain}")
    others = (describe(task) for task in tasks if task is not own)
    paragraphs += format_folded("task", (each for each in others if _is_at_work(*each)))
    paragraphs += format_folded("thread", _working_threads())
    if (loop := current_loop()) is not None:
        paragraphs.append(loop.explain_stall())
    return "\n\n".join(filter(None, paragraphs))


def _is_at_work(name: str, stack: Stack) -> bool:
    return has_user_frame(stack) or (name != TEST_TASK_NAME and bool(format_stack(stack)))


def _working_threads() -> list[tuple[str, Stack]]:
    test = current_test()
    others = [each for each in threading.enumerate() if each is not threading.current_thread()]
    found = []
    for thread, state in thread_states.states(others).items():
        stack = thread_stack(thread.ident or 0)
        # An older thread with none of the user's code is the test runner's own business.
        is_new = test is None or thread in test.threads.alive()
        in_pool_code = bool(stack) and origin(stack[-1].filename) is Origin.LOOP
        relevant = has_user_frame(stack) or (is_new and not (in_pool_code and len(stack) <= 2))
        if state is not thread_states.ThreadState.IDLE and relevant:
            found.append((thread.name, stack))
    return found
