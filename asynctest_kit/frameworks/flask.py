"""What the kit knows of Flask, and of Werkzeug below it."""

import inspect
from typing import Any

from asynctest_kit.apps.framework import AppKind, Framework, Listener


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


FRAMEWORK = Framework("flask", kind_of=_kind_of, error_hooks={"flask.signals": _hear_errors})
