"""One app and one server for all the HTTP tests of a class, under `loop_scope="class"`.

The first test's `get_app` stands for the class: it runs in the class's context and task, the
cleanups that it adds wait for the class to end, and later tests get the attributes that it set.
"""

import contextlib
import functools
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager
from typing import Any, Protocol

from asynctest_kit.cases.class_scope import ClassScope, set_since
from asynctest_kit.frameworks.known import advice_on_starting

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class ServingCase(Protocol):
    """The part of `AsyncHTTPTestCase` that sharing an app needs."""

    def get_app(self) -> Any: ...
    def _kit_serving(self, app: Any) -> AbstractAsyncContextManager[None]: ...
    def _kit_run(self, step: Callable[[], Awaitable[object]], what: str) -> Any: ...


def share_app(case: ServingCase, scope: ClassScope) -> None:
    """Give `case` the class's running app and server. The first case starts them."""

    def once(name: str, factory: Callable[[], AbstractAsyncContextManager[Any]]) -> Any:
        enter = functools.partial(scope.loop.shared, (scope, name), factory)
        return case._kit_run(enter, "Starting the server")

    attributes = once("attributes", lambda: contextlib.nullcontext({}))
    if not attributes:
        before = dict(vars(case))
        with _cleanups_go_to(scope, case):
            with advice_on_starting():
                app = scope.loop.driver.call(case.get_app)
            once("server", lambda: case._kit_serving(app))
        attributes.update(set_since(before, case))
    vars(case).update(attributes)


@contextlib.contextmanager
def _cleanups_go_to(scope: ClassScope, case: ServingCase) -> Iterator[None]:
    def add(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        scope.loop.cleanups.append(functools.partial(function, *args, **kwargs))

    vars(case).update(addCleanup=add, addAsyncCleanup=add)
    try:
        yield
    finally:
        del vars(case)["addCleanup"], vars(case)["addAsyncCleanup"]
