"""What the kit knows of Django. Importing this module does not import Django."""

import sys
from typing import Any

from asynctest_kit.apps.framework import Framework, Listener


def _hear_errors(signals: Any, listener: Listener) -> None:
    def receiver(**extra: object) -> None:
        if (error := sys.exception()) is not None:
            listener(error)

    signals.got_request_exception.connect(receiver, weak=False)


FRAMEWORK = Framework(
    "django",
    "A Django ASGI app",
    asyncio_only=("django.core.handlers.asgi.ASGIHandler",),
    error_hooks={"django.core.signals": _hear_errors},
)
