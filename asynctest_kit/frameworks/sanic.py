"""What the kit knows of Sanic, which it serves as an ASGI app.

Sanic's signals belong to one app and are fixed when it starts, so its `ErrorHandler` is wrapped.
"""

import traceback
from typing import Any

from asynctest_kit.apps.follow_ups import follow_tasks_of
from asynctest_kit.apps.framework import (
    Framework,
    Listener,
    before_each_call,
    hear_logged,
    is_instance,
)

_ONLY_ONCE = (
    "Sanic lets a process start only one app, only once, and each test or `with` block starts its "
    "own. Set `Sanic.test_mode = True` before the first app starts, and make a new app in "
    "get_app()."
)


def _hear_errors(sanic: Any, listener: Listener) -> None:
    def heard(error: BaseException) -> None:
        if not is_instance(error, "sanic.exceptions.SanicException"):
            listener(error, "answered")

    handler = sanic.handlers.ErrorHandler
    before_each_call(handler, "lookup", lambda self, exception, *_, **__: heard(exception))
    # All that it does about an exception in a WebSocket's handler.
    before_each_call(handler, "log", lambda request, exception: heard(exception))


def _follow_tasks(app: Any, listener: Listener) -> None:
    follow_tasks_of(app.Sanic, "add_task")


def _advice(error: BaseException) -> str:
    cause = error.__cause__ or error
    modules = [
        str(frame.f_globals.get("__name__")) for frame, _ in traceback.walk_tb(cause.__traceback__)
    ]
    started_before = (
        is_instance(cause, "sanic_routing.exceptions.FinalizationError")
        or any(name.startswith("sanic.touchup") for name in modules)
        or (
            is_instance(cause, "sanic.exceptions.SanicException") and "already in use" in str(cause)
        )
    )
    return _ONLY_ONCE if started_before else ""


FRAMEWORK = Framework(
    "sanic",
    "A Sanic app",
    asyncio_only=("sanic.app.Sanic",),
    error_hooks={
        "sanic": _hear_errors,
        "sanic.app": _follow_tasks,
        "sanic.log": hear_logged("sanic.error", ".* response middleware", "detached"),
    },
    advice=_advice,
)
