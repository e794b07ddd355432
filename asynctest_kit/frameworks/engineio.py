"""What the kit knows of python-engineio, and so of python-socketio.

It only logs the exception of a handler that has no task of its own, as `disconnect` has not.
"""

from asynctest_kit.apps.framework import Framework, hear_logged

_HANDLER_FAILED = r"\w+ (async )?handler error"

FRAMEWORK = Framework(
    "engineio",
    error_hooks={
        "engineio.server": hear_logged("engineio.server", _HANDLER_FAILED, "detached"),
        "engineio.client": hear_logged("engineio.client", _HANDLER_FAILED, "detached"),
    },
)
