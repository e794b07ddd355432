"""What the kit knows of BlackSheep. It has no signal for an exception, so a method is wrapped."""

from typing import Any

from asynctest_kit.apps.framework import Framework, Listener, before_each_call, is_instance


def _hear_errors(application: Any, listener: Listener) -> None:
    def observe(app: object, request: object, exc: BaseException) -> None:
        if not is_instance(exc, "blacksheep.exceptions.HTTPException"):
            listener(exc, "answered")

    before_each_call(application.Application, "handle_request_handler_exception", observe)


FRAMEWORK = Framework("blacksheep", error_hooks={"blacksheep.server.application": _hear_errors})
