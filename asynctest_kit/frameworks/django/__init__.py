"""What the kit knows of Django. Importing this module does not import Django.

`connections`, which is for one test, and `databases`, for a whole run, do.
"""

import sys
from collections.abc import Callable
from typing import Any

from asynctest_kit.apps.framework import Framework, Listener


def _hear_errors(signals: Any, listener: Listener) -> None:
    def receiver(**extra: object) -> None:
        if (error := sys.exception()) is not None:
            listener(error)

    signals.got_request_exception.connect(receiver, weak=False)


def is_configured() -> bool:
    """Tell whether this process has imported Django and given it settings."""
    settings = getattr(sys.modules.get("django.conf"), "settings", None)
    return settings is not None and bool(settings.configured)


def share_connections() -> Callable[[], None]:
    """Let every thread work in this thread's test transaction, until the result is called."""
    if "django.db" not in sys.modules or not is_configured():
        return lambda: None
    from asynctest_kit.frameworks.django import connections

    return connections.share()


def join_test_transaction() -> None:
    """If the caller is in the transaction of a Django test, share it until it is rolled back."""
    if "django.test.testcases" in sys.modules and is_configured():
        from asynctest_kit.frameworks.django import connections

        connections.share_until_rollback()


FRAMEWORK = Framework(
    "django",
    "A Django ASGI app",
    asyncio_only=("django.core.handlers.asgi.ASGIHandler",),
    error_hooks={"django.core.signals": _hear_errors},
)
