"""The list of the frameworks that the kit knows, and the installing of their error hooks."""

import sys

from asynctest_kit.apps.error_capture import disconnect_errors, record_caught
from asynctest_kit.apps.framework import Framework
from asynctest_kit.frameworks import aiohttp, django, falcon, flask, starlette, tornado

FRAMEWORKS: list[Framework] = [
    each.FRAMEWORK for each in (aiohttp, django, falcon, flask, starlette, tornado)
]
#: The frameworks that have a server of their own, by their kind of app.
WITH_OWN_SERVER = {each.package: each for each in FRAMEWORKS if each.engine}

_waiting = {name: hook for each in FRAMEWORKS for name, hook in each.error_hooks.items()}
disconnect_errors.update(*(each.disconnect_errors for each in FRAMEWORKS))


def install_error_hooks() -> None:
    """Hook each framework that has been imported since the last call. A hook only listens."""
    for name in _waiting.keys() & sys.modules.keys():
        if hook := _waiting.pop(name, None):
            hook(sys.modules[name], record_caught)
