"""What the kit knows of CherryPy. Its hooks belong to one app, so a method is wrapped."""

import sys
from typing import Any

from asynctest_kit.apps.framework import Framework, Listener, before_each_call


def _hear_errors(requests: Any, listener: Listener) -> None:
    def observe(request: object) -> None:
        if (error := sys.exception()) is not None:
            listener(error)

    before_each_call(requests.Request, "handle_error", observe)


FRAMEWORK = Framework("cherrypy", error_hooks={"cherrypy._cprequest": _hear_errors})
