"""`Request`: a complete HTTP request, which any transport can send as it is."""

from collections.abc import Mapping, Sequence
from typing import Any

from asynctest_kit.http import urls
from asynctest_kit.http.bodies import BodyStream
from asynctest_kit.http.headers import Field, Headers, first_value
from asynctest_kit.http.urls import Origin


class Request:
    """A request as it was sent: `method`, `url`, `headers` and `body`."""

    body: bytes | BodyStream

    def __init__(self, method: str, origin: Origin, target: str, fields: list[Field]) -> None:
        self.method = method
        self.origin = origin
        #: The path, with any root_path before it, and the query. It is ASCII.
        self.target = target
        self.fields = fields
        self.body = b""
        #: The cookies given for this request alone.
        self.cookies: Sequence[Field] = ()
        #: The checked options that only the memory transport can honour.
        self.simulated: Mapping[str, Any] = {}

    def __repr__(self) -> str:
        return f"<Request {self}>"

    def __str__(self) -> str:
        return f"{self.method} {self.url}"

    def __getstate__(self) -> dict[str, Any]:
        simulated = {name: each for name, each in self.simulated.items() if can_be_pickled(each)}
        return vars(self) | {"simulated": simulated}

    def with_fields(self, more: list[Field]) -> "Request":
        """Return a copy that has these headers too."""
        copy = Request(self.method, self.origin, self.target, self.fields + more)
        copy.body, copy.cookies, copy.simulated = self.body, self.cookies, self.simulated
        return copy

    @property
    def url(self) -> str:
        """The absolute URL."""
        return f"{self.origin}{'' if self.target == '*' else self.target}"

    @property
    def headers(self) -> Headers:
        """The headers, with those that the client added."""
        return Headers(self.fields)

    @property
    def site(self) -> Origin:
        """The origin as the app knows it, which a Host header may set apart from the real one."""
        host = first_value(self.fields, "host")
        if host is None or host == self.origin.authority:
            return self.origin
        try:
            return urls.split_url(f"{self.origin.scheme}://{host}")[0] or self.origin
        except ValueError:  # a test of how the app takes a bad Host
            return self.origin


def can_be_pickled(value: object) -> bool:
    """Tell whether `value` can go to another process, and be read there."""
    import pickle

    try:
        pickle.loads(pickle.dumps(value))
    except Exception:
        return False
    return True
