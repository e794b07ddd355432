"""What the kit knows of Flask, and of Werkzeug below it."""

import inspect
from typing import Any

from asynctest_kit.apps.framework import AppKind, Framework, Listener


def _kind_of(app: object) -> AppKind | None:
    # Werkzeug's @Request.application takes *args, and wraps a function of one argument.
    name = app.__code__.co_qualname if inspect.isfunction(app) else ""
    return "wsgi" if name.startswith("Request.application.") else None


def _hear_errors(signals: Any, listener: Listener) -> None:
    def receiver(sender: object, exception: BaseException, **extra: object) -> None:
        listener(exception)

    signals.got_request_exception.connect(receiver, weak=False)


FRAMEWORK = Framework("flask", kind_of=_kind_of, error_hooks={"flask.signals": _hear_errors})
