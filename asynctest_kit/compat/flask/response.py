"""What the client returns: the app's own response class, with the request that it answers."""

import functools
from collections.abc import Iterable
from typing import Any

from werkzeug.wrappers import Request, Response

from asynctest_kit.compat.wsgi import Reply


class TestResponse(Response):
    """A response with `text`, its `request`, and the `history` of redirects that led to it."""

    __test__ = False

    #: A response that came without a Content-Type must not gain one.
    default_mimetype = None

    def __init__(
        self,
        response: Iterable[bytes],
        status: str,
        headers: Any,
        request: Request,
        history: tuple["TestResponse", ...] = (),
        **kwargs: Any,
    ) -> None:
        self.request, self.history = request, history
        super().__init__(response, status, headers, **kwargs)

    @functools.cached_property
    def text(self) -> str:
        """The body, decoded."""
        return self.get_data(as_text=True)

    def make_sequence(self) -> None:
        """Read the whole body into memory, within the test's deadline."""
        if isinstance(self.response, Reply):
            self.response.read_ahead()
        super().make_sequence()


def response_class_for(wrapper: type[Response] | None) -> type[TestResponse]:
    """Return a class that is both a `TestResponse` and a `wrapper`."""
    if wrapper is None or issubclass(TestResponse, wrapper):
        return TestResponse
    if issubclass(wrapper, TestResponse):
        return wrapper
    return type(TestResponse.__name__, (TestResponse, wrapper), {})
