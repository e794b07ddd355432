"""What the kit knows of Falcon.

It has no signal for an unhandled exception or for scheduled work, so private methods of its apps
are wrapped.
"""

import asyncio
import functools
import sys
from collections.abc import Callable
from typing import Any

from asynctest_kit.apps.follow_ups import follow_tasks_of
from asynctest_kit.apps.framework import Framework, Listener, before_each_call, is_left_to_catch_all

_DISCONNECTED = "WebSocketDisconnected"


def _hear_errors(falcon: Any, listener: Listener) -> None:
    def observe(*arguments: object, **keywords: object) -> None:
        # Only the fallback handler answers with an error other than the one being handled.
        handled = sys.exception()
        if handled is not None and not isinstance(handled, falcon.HTTPError):
            listener(handled)

    def observe_catch_all(app: Any, error: BaseException) -> None:
        if is_left_to_catch_all(error, app._error_handlers):
            listener(error, "answered")

    before_each_call(falcon.App, "_compose_error_response", observe)
    before_each_call(falcon.App, "_find_error_handler", observe_catch_all)


def _hear_websocket_errors(asgi: Any, listener: Listener) -> None:
    def observe(*arguments: object, **keywords: object) -> None:
        handled = sys.exception()
        if handled is not None and type(handled).__name__ != _DISCONNECTED:
            listener(handled)

    before_each_call(asgi.App, "_ws_cleanup_on_error", observe)


def _follow_tasks(asgi_app: Any, listener: Listener) -> None:
    async def on_thread(job: Callable[[], object]) -> None:
        await asyncio.get_running_loop().run_in_executor(None, job)

    def give_each_a_task(app: object, response: Any) -> None:
        response._registered_callbacks = [
            (job if is_async else functools.partial(on_thread, job), True)
            for job, is_async in response._registered_callbacks
        ]

    follow_tasks_of(asgi_app.App, "_schedule_callbacks", give_each_a_task)


FRAMEWORK = Framework(
    "falcon",
    "A Falcon ASGI app",
    asyncio_only=("falcon.asgi.app.App",),
    error_hooks={
        "falcon": _hear_errors,
        "falcon.asgi": _hear_websocket_errors,
        "falcon.asgi.app": _follow_tasks,
    },
    disconnect_errors=(_DISCONNECTED,),
)
