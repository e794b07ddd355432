"""The task that runs one call of an ASGI app. Whoever stops waiting for it also ends it."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any

from asynctest_kit.core.errors import DeadlineExceeded
from asynctest_kit.core.running_test import default_timeout, note_on_failure
from asynctest_kit.deadlines.loop_deadline import GRACE
from asynctest_kit.deadlines.scopes import Deadline, TimeLimit
from asynctest_kit.introspection.code_origin import add_note


def start(call: Awaitable[object], request: str) -> "asyncio.Task[Any]":
    """Run `call` in a task that a hang report names after `request`."""
    task: Any = asyncio.ensure_future(call)
    if isinstance(task, asyncio.Task):
        task.set_name(f"the app, on {request}")
    return task  # type: ignore[no-any-return]


async def finish(
    task: "asyncio.Task[Any]", what: str, hint: str = "", timeout: float | None = None
) -> None:
    """Wait for `task` within a deadline, and raise what it raised."""
    if not task.done():
        try:
            # Awaiting the task itself would never end if it ignored its cancellation.
            with Deadline(timeout or default_timeout(), what, hint):
                await asyncio.wait([task])
        except (Exception, asyncio.CancelledError):
            await abort(task)
            raise
    task.result()


async def leave_block(
    task: "asyncio.Task[Any]", error: BaseException | None, close: Callable[[], Awaitable[None]]
) -> None:
    """End the call that an `async with` block talked to. `error` is what ended the block."""
    if isinstance(error, asyncio.CancelledError | DeadlineExceeded):
        return await abort(task)
    try:
        await close()
    except DeadlineExceeded as deadline:
        if error is None:
            raise
        # The block failed first, and that is often why the app is still waiting.
        add_note(error, f"\nAfter this:\n{deadline}")


async def abort(task: "asyncio.Task[Any]") -> None:
    """Cancel `task` because of another error, which stays the one that is raised."""
    if not task.done():
        task.cancel()
        with TimeLimit(GRACE / 4):
            await asyncio.wait([task])
    if task.done() and not task.cancelled() and (error := task.exception()):
        note_on_failure("The app raised", error)
