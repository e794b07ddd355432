"""What the kit knows of Quart. It sends a signal for each exception that it catches."""

from typing import Any

from asynctest_kit.apps.follow_ups import follow_tasks_of
from asynctest_kit.apps.framework import Framework, Listener


def _hear_errors(signals: Any, listener: Listener) -> None:
    async def unhandled(sender: object, exception: BaseException, **extra: object) -> None:
        listener(exception)

    async def detached(sender: object, exception: BaseException, **extra: object) -> None:
        listener(exception, "detached")

    signals.got_request_exception.connect(unhandled, weak=False)
    signals.got_websocket_exception.connect(unhandled, weak=False)
    signals.got_background_exception.connect(detached, weak=False)


def _follow_tasks(app: Any, listener: Listener) -> None:
    follow_tasks_of(app.Quart, "add_background_task")


FRAMEWORK = Framework(
    "quart",
    "A Quart app",
    asyncio_only=("quart.app.Quart",),
    not_asyncio_only=("quart_trio.app.QuartTrio",),
    error_hooks={"quart.signals": _hear_errors, "quart.app": _follow_tasks},
)
