"""One app and one server for all the HTTP tests of a class, under `loop_scope="class"`.

The first test's `get_app` stands for the class: it runs in the class's context and task, the
cleanups that it adds wait for the class to end, and later tests get the attributes that it set.
"""

import contextlib
import functools
import inspect
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any

from asynctest_kit.apps.asgi.lifespan import Lifespan
from asynctest_kit.apps.detect import detect_kind
from asynctest_kit.cases.class_scope import ClassScope, set_since
from asynctest_kit.servers.server import check_backend

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


def share_app(case: Any, scope: ClassScope) -> None:
    """Give `case` the class's running app and server. The first case starts them."""
    attributes: dict[str, Any] = {}

    async def look_up() -> None:
        nonlocal attributes
        attributes = await scope.loop.shared(share_app, lambda: contextlib.nullcontext({}))

    case._kit_run(look_up, "Starting the server")
    if not attributes:
        before = dict(vars(case))
        with _cleanups_go_to(scope, case):
            serve = functools.partial(_serve, case, scope.loop.driver.call(case.get_app))
            case._kit_run(
                functools.partial(scope.loop.shared, _serve, serve), "Starting the server"
            )
        attributes.update(set_since(before, case))
    vars(case).update(attributes)


@contextlib.asynccontextmanager
async def _serve(case: Any, app: Any) -> AsyncIterator[None]:
    case.app = await app if inspect.isawaitable(app) else app
    case._kit_prepare_server()
    async with contextlib.AsyncExitStack() as stack:
        if case._kit_server is not None:
            await stack.enter_async_context(case._kit_server)
        elif detect_kind(case.app, case.app_kind) == "asgi" and case._kit_wants_lifespan():
            check_backend(case.app, "asgi")
            case._kit_lifespan = await stack.enter_async_context(Lifespan(case.app))
        yield


@contextlib.contextmanager
def _cleanups_go_to(scope: ClassScope, case: Any) -> Iterator[None]:
    def add(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> None:
        scope.loop.cleanups.append(functools.partial(function, *args, **kwargs))

    vars(case).update(addCleanup=add, addAsyncCleanup=add)
    try:
        yield
    finally:
        del vars(case)["addCleanup"], vars(case)["addAsyncCleanup"]
