"""What the kit knows of Starlette, and so of FastAPI.

It needs no error hook: it raises an unhandled exception again after it has sent its 500.
"""

from asynctest_kit.apps.framework import Framework

FRAMEWORK = Framework(
    "starlette",
    disconnect_errors=("ClientDisconnect", "WebSocketDisconnect"),
    background_modules=("starlette.background",),
)
