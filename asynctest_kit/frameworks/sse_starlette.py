"""What the kit knows of sse-starlette. It only logs an error from closing a stream's generator."""

from asynctest_kit.apps.framework import Framework, hear_logged

_MODULE = "sse_starlette.sse"

FRAMEWORK = Framework(
    "sse_starlette", error_hooks={_MODULE: hear_logged(_MODULE, "Error closing body", "detached")}
)
