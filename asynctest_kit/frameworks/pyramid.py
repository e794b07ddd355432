"""What the kit knows of Pyramid. It lets an exception out, unless an exception view takes it."""

import sys
from typing import Any

from asynctest_kit.apps.framework import Framework, Listener, before_each_call, is_instance


def _hear_errors(view: Any, listener: Listener) -> None:
    def observe(*arguments: object, **keywords: object) -> None:
        error = sys.exception()
        if error is not None and not is_instance(error, "pyramid.httpexceptions.HTTPException"):
            listener(error, "answered")

    before_each_call(view.ViewMethodsMixin, "invoke_exception_view", observe)


FRAMEWORK = Framework("pyramid", error_hooks={"pyramid.view": _hear_errors})
