"""What the kit knows of Quart. It sends a signal for each exception that it catches."""

from typing import Any

from asynctest_kit.apps.follow_ups import follow_tasks_of
from asynctest_kit.apps.framework import Framework, Listener, before_each_call
from asynctest_kit.frameworks.flask import catch_all_observer


def _hear_errors(signals: Any, listener: Listener) -> None:
    async def unhandled(sender: object, exception: BaseException, **extra: object) -> None:
        listener(exception)

    async def detached(sender: object, exception: BaseException, **extra: object) -> None:
        listener(exception, "detached")

    signals.got_request_exception.connect(unhandled, weak=False)
    signals.got_websocket_exception.connect(unhandled, weak=False)
    signals.got_background_exception.connect(detached, weak=False)


def _watch_apps(app: Any, listener: Listener) -> None:
    before_each_call(app.Quart, "handle_user_exception", catch_all_observer(listener))
    follow_tasks_of(app.Quart, "add_background_task")


FRAMEWORK = Framework(
    "quart",
    "A Quart app",
    asyncio_only=("quart.app.Quart",),
    not_asyncio_only=("quart_trio.app.QuartTrio",),
    error_hooks={"quart.signals": _hear_errors, "quart.app": _watch_apps},
)
