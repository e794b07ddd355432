"""A resource that records its requests, and the `before` hooks that it is made of."""

from collections.abc import Callable, Mapping
from functools import partial
from json import dumps
from typing import Any

import falcon
import falcon.asgi

Params = Mapping[str, Any]


def _record(req: Any, resp: Any, resource: Any, params: Params) -> dict[str, Callable[[], Any]]:
    """Store the arguments. Return the attribute that the request asks for, and its reader."""
    resource.captured_req, resource.captured_resp, resource.captured_kwargs = req, resp, params
    resource.captured_req_body = resource.captured_req_media = None
    if size := req.get_header("capture-req-body-bytes"):
        return {"captured_req_body": partial(req.stream.read, int(size))}
    return {"captured_req_media": req.get_media} if req.get_header("capture-req-media") else {}


def capture_responder_args(
    req: falcon.Request, resp: falcon.Response, resource: object, params: Params
) -> None:
    """Set `captured_req`, `captured_resp` and `captured_kwargs` on the resource.

    The header `capture-req-body-bytes: N` also has N bytes read into `captured_req_body`, and
    `capture-req-media` has the media read into `captured_req_media`.
    """
    for attribute, read in _record(req, resp, resource, params).items():
        setattr(resource, attribute, read())


async def capture_responder_args_async(
    req: falcon.asgi.Request, resp: falcon.asgi.Response, resource: object, params: Params
) -> None:
    """`capture_responder_args` for an ASGI app."""
    for attribute, read in _record(req, resp, resource, params).items():
        setattr(resource, attribute, await read())


def set_resp_defaults(
    req: falcon.Request, resp: falcon.Response, resource: Any, params: Params
) -> None:
    """Apply the resource's `_default_status`, `_default_body` and `_default_headers`, if set."""
    for attribute, value in ("status", resource._default_status), ("text", resource._default_body):
        if value is not None:
            setattr(resp, attribute, value)
    resp.set_headers(resource._default_headers or ())


async def set_resp_defaults_async(
    req: falcon.asgi.Request, resp: falcon.asgi.Response, resource: Any, params: Params
) -> None:
    """`set_resp_defaults` for an ASGI app."""
    set_resp_defaults(req, resp, resource, params)


class SimpleTestResource:
    """A resource that answers GET and POST as it is told, and records the last request."""

    captured_req: Any = None
    captured_resp: Any = None
    captured_kwargs: Any = None
    captured_req_body: bytes | None = None
    captured_req_media: Any = None

    def __init__(
        self,
        status: str | None = None,
        body: str | None = None,
        json: Any = None,
        headers: Any = None,
    ) -> None:
        if json is not None and body is not None:
            raise ValueError("A response has one body. Give the resource body= or json=, not both.")
        self._default_body = body if json is None else dumps(json, ensure_ascii=False)
        self._default_status, self._default_headers = status, headers

    @property
    def called(self) -> bool:
        """Whether a request has been recorded."""
        return self.captured_req is not None

    def on_get(self, req: Any, resp: Any, **kwargs: Any) -> Any:
        """Record the request, and give the default response."""
        capture_responder_args(req, resp, self, kwargs)
        set_resp_defaults(req, resp, self, kwargs)

    on_post = on_get


class SimpleTestResourceAsync(SimpleTestResource):
    """`SimpleTestResource` for an ASGI app."""

    async def on_get(self, req: Any, resp: Any, **kwargs: Any) -> None:
        """Record the request, and give the default response."""
        await capture_responder_args_async(req, resp, self, kwargs)
        set_resp_defaults(req, resp, self, kwargs)

    on_post = on_get
