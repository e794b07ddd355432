"""The list of the frameworks that the kit knows, with their error hooks and their advice."""

import contextlib
import sys
from collections.abc import Iterator

from asynctest_kit.apps.error_capture import background_modules, disconnect_errors, record_caught
from asynctest_kit.apps.framework import Framework
from asynctest_kit.frameworks import (
    aiohttp,
    blacksheep,
    cherrypy,
    connexion,
    django,
    engineio,
    falcon,
    flask,
    litestar,
    pyramid,
    quart,
    sanic,
    sse_starlette,
    starlette,
    tornado,
)
from asynctest_kit.introspection.code_origin import add_note

__unittest = True  # unittest leaves this module's frames out of tracebacks

_ASGI_OR_WSGI = (
    blacksheep,
    cherrypy,
    connexion,
    django,
    engineio,
    falcon,
    flask,
    litestar,
    pyramid,
    quart,
    sanic,
    sse_starlette,
    starlette,
)
FRAMEWORKS: list[Framework] = [each.FRAMEWORK for each in (aiohttp, tornado, *_ASGI_OR_WSGI)]
#: The frameworks that have a server of their own, by their kind of app.
WITH_OWN_SERVER = {each.package: each for each in FRAMEWORKS if each.engine}

#: Why the error hook of a package could not be installed.
failed_hooks: dict[str, str] = {}

_waiting = {name: hook for each in FRAMEWORKS for name, hook in each.error_hooks.items()}
disconnect_errors.update(*(each.disconnect_errors for each in FRAMEWORKS))
background_modules.update(*(each.background_modules for each in FRAMEWORKS))


def install_error_hooks() -> None:
    """Hook each framework that has been imported since the last call. A hook only listens."""
    if sys.modules.keys().isdisjoint(_waiting):  # as for nearly every request
        return
    for name in _waiting.keys() & sys.modules.keys():
        if hook := _waiting.pop(name, None):
            try:
                hook(sys.modules[name], record_caught)
            except Exception as error:  # the app under test may not even use this framework
                failed_hooks[name.partition(".")[0]] = repr(error)


@contextlib.contextmanager
def advice_on_starting() -> Iterator[None]:
    """Add a framework's advice to an error from making or starting one of its apps."""
    try:
        yield
    except Exception as error:
        for framework in FRAMEWORKS:
            if framework.advice is not None and (advice := framework.advice(error)):
                add_note(error, advice)
        raise
