"""What a client keeps from one request to the next: its address, defaults and cookies."""

import ssl
from collections.abc import Iterator, MutableMapping
from typing import Literal, TypedDict

from asynctest_kit.apps.asgi.lifespan import Lifespan
from asynctest_kit.apps.error_capture import ErrorCapture
from asynctest_kit.apps.framework import AppKind
from asynctest_kit.core.running_test import current_test, default_timeout, running_tests
from asynctest_kit.http.build_request import KIT_DEFAULTS, Defaults, basic_credentials
from asynctest_kit.http.cookie_jar import CookieJar
from asynctest_kit.http.cookies import checked_pairs
from asynctest_kit.http.headers import Headers, HeadersInput, checked_fields
from asynctest_kit.http.options import CookiesInput
from asynctest_kit.http.request import Request
from asynctest_kit.http.urls import Origin, split_url
from asynctest_kit.settings import optional_duration

#: The most bytes of one body, line, event or message that a client holds, unless it is told more.
MAX_BODY_SIZE = 256 * 1024 * 1024
MEMORY_ORIGIN = Origin("http", "localhost", 80)


class ClientOptions(TypedDict, total=False):
    """The keyword arguments of both clients."""

    transport: Literal["memory", "socket"] | None
    kind: AppKind | None
    base_url: str | None
    auth: tuple[str, str] | None
    cookies: CookiesInput | None
    use_cookies: bool
    follow_redirects: bool
    raise_app_errors: bool | None
    wait_for_app: bool | None
    timeout: float | str | None
    max_body_size: int
    lifespan: bool | Lifespan
    validate: bool
    ssl_context: ssl.SSLContext | None


class Session:
    """The settings and the cookies of one client. It does no I/O."""

    def __init__(
        self, origin: Origin, prefix: str, headers: HeadersInput | None, options: ClientOptions
    ) -> None:
        self.origin = origin
        self.prefix = prefix
        self.use_cookies = options.get("use_cookies", True)
        self.follow_redirects = options.get("follow_redirects", False)
        #: The client's own value of each option that a test has too. None leaves it to the test.
        self.own = {name: options.get(name) for name in ("raise_app_errors", "wait_for_app")}
        self.timeout = optional_duration(options.get("timeout"))
        self.max_body_size = options.get("max_body_size", MAX_BODY_SIZE)
        if not isinstance(self.max_body_size, int) or self.max_body_size < 1:
            raise ValueError(f"max_body_size={self.max_body_size!r} must be a number of bytes.")
        self.defaults = KIT_DEFAULTS
        self.jar = CookieJar(origin.host)
        #: The default outside any test, which is read once while the client is open.
        self.ambient_timeout: float | None = None
        #: How many modules had been imported when the frameworks were last hooked.
        self.modules_seen = 0
        #: The app's calls that were still running when their responses were complete.
        self.background: list[ErrorCapture] = []
        if headers is not None:
            self.change_defaults(headers)
        if (auth := options.get("auth")) is not None:
            if "authorization" in self.defaults.names:
                raise ValueError("Give either auth= or an Authorization header, but not both.")
            self.change_defaults({"Authorization": basic_credentials(auth)})
        if cookies := options.get("cookies"):
            if not self.use_cookies:
                raise ValueError("cookies= fills the jar, which use_cookies=False turns off.")
            self.jar.update(checked_pairs(cookies))

    def change_defaults(self, headers: HeadersInput, replace: bool = False) -> None:
        """Set headers for every request. With `replace`, those that were set before go."""
        fields, named = checked_fields(headers)
        before = KIT_DEFAULTS if replace else self.defaults
        self.defaults = Defaults([*before.without(named), *fields])
        self.jar.host = Request("GET", self.origin, "/", list(self.defaults.fields)).site.host

    def seconds(self) -> float:
        """Return the timeout of a request that gives none."""
        return (
            self.timeout or (None if running_tests else self.ambient_timeout) or default_timeout()
        )

    def wants(self, option: str) -> bool:
        """Return `raise_app_errors` or `wait_for_app`: the client's, else the running test's."""
        if (own := self.own[option]) is not None:
            return bool(own)
        test = current_test()
        return test is not None and bool(getattr(test.options, option))

    def with_cookies(self, request: Request) -> Request:
        """Return `request` as it is to be sent now. A Cookie header stands in for the jar."""
        if not request.cookies and not (self.use_cookies and self.jar):
            return request
        own = dict(request.cookies)
        stored = self.jar.pairs_for(request.site, request.target) if self.use_cookies else []
        pairs = [*(pair for pair in stored if pair[0] not in own), *request.cookies]
        if not pairs or "cookie" in request.headers:
            return request
        header = ("Cookie", "; ".join(f"{name}={value}" for name, value in pairs))
        return request.with_fields([header])


class DefaultHeaders(MutableMapping[str, str]):
    """The headers that a client sends with every request. Case-insensitive."""

    def __init__(self, session: Session) -> None:
        self._session = session

    def __getitem__(self, name: str) -> str:
        return Headers(self._session.defaults.fields)[name]

    def __setitem__(self, name: str, value: str) -> None:
        self._session.change_defaults({name: value})

    def __delitem__(self, name: str) -> None:
        if name not in self:
            raise KeyError(name)
        self._session.change_defaults({name: None})

    def __iter__(self) -> Iterator[str]:
        return iter(Headers(self._session.defaults.fields))

    def __len__(self) -> int:
        return len(Headers(self._session.defaults.fields))

    def __repr__(self) -> str:
        return repr(Headers(self._session.defaults.fields))


def split_base_url(url: str) -> tuple[Origin, str]:
    """Return the origin of a base URL, and the path that goes before each request's."""
    origin, target, credentials = split_url(url)
    if origin is None or credentials or "?" in target:
        raise ValueError(
            f"{url!r} is not a base URL, such as 'http://127.0.0.1:8000' or "
            "'https://localhost/api'. It has a scheme and a host, and no credentials or query."
        )
    return origin, target.rstrip("/")
