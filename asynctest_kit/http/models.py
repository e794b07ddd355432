"""Build the common requests as copies of a model, which was built and checked in full once.

The head of such a request depends only on its method, its headers and the length of its JSON.
"""

import functools
from collections.abc import Mapping
from typing import Any

from asynctest_kit.http.bodies import encode_json
from asynctest_kit.http.build_request import add_query, build_request
from asynctest_kit.http.headers import Field
from asynctest_kit.http.request import Request
from asynctest_kit.http.urls import Origin, is_plain_path

_COMMON_OPTIONS = frozenset(
    {"headers", "params", "json", "follow_redirects", "raise_app_errors", "timeout"}
)
_TEXT = frozenset({str})
_MAX_MODELS = 256


class Models:
    """The models for one address and set of default headers."""

    def __init__(self, origin: Origin, defaults: tuple[Field, ...], prefix: str) -> None:
        self._base = origin, defaults, prefix
        self._prefix = prefix
        self._known: dict[object, Request] = {}

    def build(self, method: str, url: str, options: Mapping[str, Any]) -> Request:
        """Return what `build_request` would."""
        is_plain = type(url) is str and type(method) is str and is_plain_path(url)
        if not is_plain or (options and not _COMMON_OPTIONS.issuperset(options)):
            return build_request(method, url, options, *self._base)
        key: object = method
        if "headers" in options:
            headers = options["headers"]
            # Other values may be unhashable, or equal though one is refused, as 1 and True are.
            if type(headers) is not dict or not _TEXT.issuperset(map(type, headers.values())):
                return build_request(method, url, options, *self._base)
            key = key, *headers.items()
        body = b""
        if "json" in options:
            body = encode_json(options["json"]).encode()
            key = key, len(body)
        if (model := self._known.get(key)) is None:
            if len(self._known) >= _MAX_MODELS:
                self._known.clear()
            request = build_request(method, url, options, *self._base)
            self._known[key] = request.with_target("")
            return request
        request = model.with_target(self._prefix + url)
        request.body = body
        if "params" in options:
            add_query(request, options)
        return request


#: Clients share them, as most last for one test and a few requests.
models_for = functools.lru_cache(maxsize=16)(Models)
