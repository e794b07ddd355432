"""Requests from synchronous code. Also has the other names of `falcon.testing.client`."""

import inspect
from collections.abc import Callable
from typing import Any
from wsgiref.validate import validator

from asynctest_kit.compat.falcon import loops
from asynctest_kit.compat.falcon.conductor import ASGIConductor, with_default_headers
from asynctest_kit.compat.falcon.helpers import Pairs
from asynctest_kit.compat.falcon.results import Cookie, Result, ResultBodyStream, StreamedResult
from asynctest_kit.compat.falcon.simulation import Simulation
from asynctest_kit.compat.naming import named
from asynctest_kit.compat.wsgi import Reply
from asynctest_kit.frameworks.detect import detect_kind

__all__ = [
    "ASGIConductor",
    "Cookie",
    "Result",
    "ResultBodyStream",
    "StreamedResult",
    "TestClient",
    "simulate_delete",
    "simulate_get",
    "simulate_head",
    "simulate_options",
    "simulate_patch",
    "simulate_post",
    "simulate_put",
    "simulate_request",
]

App = Callable[..., Any]


def simulate_request(app: App, *args: Any, **kwargs: Any) -> Result:
    """Send one request to a WSGI or an ASGI app, and return the whole response.

    A WSGI app is checked by `wsgiref.validate`. An ASGI app is started before the request and shut
    down after it. What the app raises is raised from here.
    """
    request = Simulation(*args, **kwargs)
    if detect_kind(app) != "asgi":
        reply = Reply(validator(app), request.environ(), whole=True)
        return Result(reply, reply.status, [(name.lower(), text) for name, text in reply.fields])

    async def whole_life() -> Result:
        async with ASGIConductor(app) as conductor:
            result: Result = await conductor._perform(request)
            return result

    return loops.run(whole_life, str(request))


simulate_request.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        inspect.signature(simulate_request).parameters["app"],
        *inspect.signature(Simulation).parameters.values(),
    ],
    return_annotation=Result,
)


def _named(function: Callable[..., Result], method: str, owner: str) -> Callable[..., Result]:
    doc = f"Send a {method} request. The keywords are those of `simulate_request`."
    return named(function, f"{owner}simulate_{method.lower()}", doc)


def _function(method: str) -> Callable[..., Result]:
    def simulate(app: App, path: str, **kwargs: Any) -> Result:
        return simulate_request(app, method, path, **kwargs)

    return _named(simulate, method, "")


def _method(method: str) -> Callable[..., Result]:
    def simulate(self: "TestClient", path: str = "/", **kwargs: Any) -> Result:
        return self.simulate_request(method, path, **kwargs)

    return _named(simulate, method, "TestClient.")


simulate_get = _function("GET")
simulate_head = _function("HEAD")
simulate_post = _function("POST")
simulate_put = _function("PUT")
simulate_patch = _function("PATCH")
simulate_delete = _function("DELETE")
simulate_options = _function("OPTIONS")


class TestClient:
    """The `simulate_*` functions for one app. `async with` gives an `ASGIConductor` for it.

    `headers` go with every request that doesn't name them itself.
    """

    __test__ = False

    _default_headers: Pairs | None = None
    _conductor: ASGIConductor | None = None

    def __init__(self, app: App, headers: Pairs | None = None) -> None:
        self.app: Any = app
        self._default_headers = headers

    def simulate_request(self, *args: Any, **kwargs: Any) -> Result:
        """Send a request. The verbs all come through here, so an override can prepare them."""
        keywords = with_default_headers(self._default_headers, kwargs)
        return simulate_request(self.app, *args, **keywords)

    request = simulate_request
    simulate_get = get = _method("GET")
    simulate_head = head = _method("HEAD")
    simulate_post = post = _method("POST")
    simulate_put = put = _method("PUT")
    simulate_patch = patch = _method("PATCH")
    simulate_delete = delete = _method("DELETE")
    simulate_options = options = _method("OPTIONS")

    async def __aenter__(self) -> ASGIConductor:
        if self._conductor is not None:
            raise RuntimeError("`async with client` can't be nested. Use the conductor it gave.")
        self._conductor = await ASGIConductor(self.app, self._default_headers).__aenter__()
        return self._conductor

    async def __aexit__(self, *exc_info: object) -> None:
        conductor, self._conductor = self._conductor, None
        if conductor is not None:
            await conductor.__aexit__(*exc_info)
