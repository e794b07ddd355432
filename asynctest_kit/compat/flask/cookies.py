"""The client's cookies, under the laxer rules that Flask's suites rely on.

A secure cookie also goes over http, a response may set one for any domain, and time never expires
one: that is left to the app, under whatever clock the test has given it.
"""

import dataclasses
from collections.abc import Iterable
from datetime import datetime
from urllib.parse import urlsplit

from werkzeug.http import parse_cookie
from werkzeug.wsgi import get_current_url

from asynctest_kit.apps.wsgi.environ import Environ
from asynctest_kit.http import cookies
from asynctest_kit.http.cookie_jar import CookieJar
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


class Cookies(dict[tuple[str, str, str], Cookie]):
    """The cookies of one client by (domain, path, key), oldest first. A test may edit them."""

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
            self.pop((domain, path, sent.name), None)
            return
        decoded = parse_cookie(f"{sent.name}={sent.value}").items()
        self[domain, path, sent.name] = Cookie(
            sent.name,
            sent.value,
            *next(iter(decoded), (sent.name, sent.text)),
            expires=sent.expires,
            max_age=sent.max_age,
            domain=domain,
            origin_only=sent.domain is None if origin_only is None else origin_only,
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
        if self:
            place = _place(environ)
            if due := [f"{each.key}={each.value}" for each in self.values() if _goes(each, *place)]:
                environ["HTTP_COOKIE"] = "; ".join(due)


def _goes(cookie: Cookie, host: str, path: str) -> bool:
    """Ask the kit's jar about the domain and the path alone."""
    jar, scope = CookieJar(), None if cookie.origin_only else cookie.domain
    jar.store(cookies.Cookie(cookie.key, "", domain=scope, path=cookie.path), cookie.domain)
    return bool(jar.pairs_for(Origin("http", host, 80), path))


def _place(environ: Environ) -> tuple[str, str]:
    url = urlsplit(get_current_url(environ, strip_querystring=True))
    return url.hostname or "localhost", url.path
