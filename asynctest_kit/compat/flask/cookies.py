"""The client's cookies, in the kit's jar but by the laxer rules that Flask's suites rely on.

A secure cookie also goes over http, a response may set one for any domain, and time never expires
one: that is left to the app, under whatever clock the test has given it.
"""

import dataclasses
from collections.abc import Iterable
from datetime import datetime
from urllib.parse import urlsplit

from werkzeug.http import parse_cookie
from werkzeug.wsgi import get_current_url

from asynctest_kit.http import cookies
from asynctest_kit.http.environ import Environ
from asynctest_kit.http.jar import CookieJar
from asynctest_kit.http.urls import Origin


@dataclasses.dataclass
class Cookie:
    """A stored cookie. `value` is as it is sent, and `decoded_value` as the app reads it."""

    key: str
    value: str
    decoded_key: str
    decoded_value: str
    expires: datetime | None
    max_age: int | None
    domain: str
    #: Whether the hosts below `domain` go without it.
    origin_only: bool
    path: str
    secure: bool | None
    http_only: bool | None
    same_site: str | None


class Cookies:
    """The cookies of one client."""

    def __init__(self) -> None:
        self._jar = CookieJar()
        #: What `find` shows, by the jar's (name, domain, path).
        self._shown: dict[tuple[str, str | None, str | None], Cookie] = {}

    def find(self, key: str, domain: str, path: str) -> Cookie | None:
        """Return the cookie with exactly this name, domain and path."""
        held = self._jar.find(key, domain, path)
        return None if held is None else self._shown[key, held.domain, held.path]

    def delete(self, key: str, domain: str, path: str) -> None:
        """Forget a cookie, if it is there."""
        self._jar.delete(key, domain, path)

    def store(
        self, header: str, host: str, target: str = "/", origin_only: bool | None = None
    ) -> None:
        """Take a Set-Cookie header from the response to a request for `target` on `host`."""
        if (sent := cookies.parse_set_cookie(header)) is None:
            return
        domain = sent.domain or host.lower()
        path = sent.path if (sent.path or "")[:1] == "/" else target.rpartition("/")[0]
        path = path or "/"
        if sent.max_age == 0 or (sent.expires is not None and sent.expires.timestamp() == 0):
            return self.delete(sent.name, domain, path)
        if origin_only is None:
            origin_only = sent.domain is None
        scope = None if origin_only else domain
        self._jar.store(cookies.Cookie(sent.name, sent.value, domain=scope, path=path), domain)
        decoded = parse_cookie(f"{sent.name}={sent.value}").items()
        self._shown[sent.name, domain, path] = Cookie(
            sent.name,
            sent.value,
            *next(iter(decoded), (sent.name, sent.text)),
            expires=sent.expires,
            max_age=sent.max_age,
            domain=domain,
            origin_only=origin_only,
            path=path,
            secure=sent.secure,
            http_only=sent.http_only,
            same_site=sent.same_site,
        )

    def store_all(self, headers: Iterable[str], environ: Environ) -> None:
        """Take the Set-Cookie headers of the response to `environ`."""
        for header in headers:
            self.store(header, *_place(environ))

    def attach(self, environ: Environ) -> None:
        """Make the cookies that apply, oldest first, the whole Cookie header of `environ`."""
        environ.pop("HTTP_COOKIE", None)
        if not (held := [(cookie.name, cookie.value) for cookie in self._jar.all()]):
            return
        host, path = _place(environ)
        if pairs := sorted(self._jar.pairs_for(Origin("https", host, 443), path), key=held.index):
            environ["HTTP_COOKIE"] = "; ".join(map("=".join, pairs))


def _place(environ: Environ) -> tuple[str, str]:
    url = urlsplit(get_current_url(environ, strip_querystring=True))
    return url.hostname or "localhost", url.path
