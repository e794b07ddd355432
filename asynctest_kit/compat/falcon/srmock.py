"""The server's callable for a WSGI app that a test calls by hand."""

from collections.abc import Iterable
from typing import Any

from falcon.util import CaseInsensitiveDict


class StartResponseMock:
    """A `start_response` that records its last call."""

    call_count = 0
    status: str | None = None
    #: The (name, value) pairs, with the names in lower case.
    headers: list[tuple[str, str]] | None = None
    headers_dict: CaseInsensitiveDict
    exc_info: Any = None

    def __call__(
        self, status: str, headers: Iterable[tuple[str, str]], exc_info: Any = None
    ) -> Any:
        fields = list(headers)
        self.headers_dict = CaseInsensitiveDict(fields)
        self.headers = [(name.lower(), value) for name, value in fields]
        self.status, self.exc_info = status, exc_info
        self.call_count += 1
