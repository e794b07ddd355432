"""What the kit knows of Flask, and of Werkzeug below it."""

import inspect
from collections.abc import Callable
from typing import Any

from asynctest_kit.apps.framework import (
    AppKind,
    Framework,
    Listener,
    before_each_call,
    is_instance,
    is_left_to_catch_all,
)


def _kind_of(app: object) -> AppKind | None:
    # Werkzeug's @Request.application takes *args, and wraps a function of one argument.
    name = app.__code__.co_qualname if inspect.isfunction(app) else ""
    return "wsgi" if name.startswith("Request.application.") else None


def _hear_errors(signals: Any, listener: Listener) -> None:
    def receiver(app: Any, exception: BaseException, **extra: object) -> None:
        if (propagates := app.config["PROPAGATE_EXCEPTIONS"]) is None:
            propagates = app.testing or app.debug
        # Middleware around the app may yet make a 404 of it, as Connexion's does.
        listener(exception, "answered" if propagates else "unhandled")

    signals.got_request_exception.connect(receiver, weak=False)


def catch_all_observer(listener: Listener) -> Callable[..., None]:
    """Return an observer of `handle_user_exception`, in which a handler keeps the signal back."""

    def observe(app: Any, *positional: Any, **keyword: Any) -> None:
        # Flask and Quart name it differently, and from Quart 0.23 a context comes before it.
        [error] = (each for each in (*positional, *keyword.values()) if isinstance(each, Exception))
        # By blueprint, then by status, which is None for all but Werkzeug's exceptions.
        handled = {cls for each in app.error_handler_spec.values() for cls in each.get(None, ())}
        is_deliberate = is_instance(error, "werkzeug.exceptions.HTTPException")
        if not is_deliberate and is_left_to_catch_all(error, handled):
            listener(error, "answered")

    return observe


def _hear_catch_all(app: Any, listener: Listener) -> None:
    before_each_call(app.Flask, "handle_user_exception", catch_all_observer(listener))


FRAMEWORK = Framework(
    "flask",
    kind_of=_kind_of,
    error_hooks={"flask.signals": _hear_errors, "flask.app": _hear_catch_all},
)
