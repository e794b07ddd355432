"""A client's cookies, stored and chosen by RFC 6265, sections 5.3 and 5.4."""

import math
from collections.abc import Iterator, MutableMapping
from typing import NamedTuple

from asynctest_kit.http.cookies import Cookie, checked_pairs
from asynctest_kit.http.headers import Field
from asynctest_kit.http.urls import Origin, is_ip_address, is_loopback
from asynctest_kit.introspection.mocks import read_clock
from asynctest_kit.introspection.real_time import wall_time


class _Entry(NamedTuple):
    """A cookie as the jar holds it."""

    cookie: Cookie
    host_only: bool
    expiry: float


class CookieJar(MutableMapping[str, str]):
    """The cookies that a client holds, as a mapping from name to value.

    A cookie that a test sets without a domain is for `host`, the client's own.
    """

    def __init__(self, host: str = "localhost") -> None:
        self.host = host
        # By (name, domain, path), oldest first. Replacing a cookie keeps its place.
        self._entries: dict[tuple[str, str, str], _Entry] = {}

    def __getitem__(self, name: str) -> str:
        if (cookie := self.find(name)) is None:
            raise KeyError(name)
        return cookie.value

    def __setitem__(self, name: str, value: str) -> None:
        checked_pairs([(name, value)])  # before the old value is lost
        self.delete(name)
        self.set(name, value)

    def __delitem__(self, name: str) -> None:
        if name not in self:
            raise KeyError(name)
        self.delete(name)

    def __iter__(self) -> Iterator[str]:
        return iter(dict.fromkeys(cookie.name for cookie in self.all()))

    def __len__(self) -> int:
        return len({cookie.name for cookie in self.all()})

    def __repr__(self) -> str:
        return f"CookieJar({dict(self)!r})"

    def all(self) -> list[Cookie]:
        """Return the live cookies, oldest first, with the domain and path that they apply to."""
        return [entry.cookie for entry in self._live()]

    def find(self, name: str, domain: str | None = None, path: str | None = None) -> Cookie | None:
        """Return the cookie with all its attributes, or None. Of several, the newest."""
        keys = self._matching(name, domain, path)
        return self._entries[keys[-1]].cookie if keys else None

    def set(self, name: str, value: str, domain: str | None = None, path: str = "/") -> None:
        """Add a cookie. With a `domain`, it also goes to the hosts below it."""
        [(name, value)] = checked_pairs([(name, value)])
        domain = domain and domain.lower().removeprefix(".")
        self.store(Cookie(name, value, domain=domain, path=path), domain or self.host)

    def delete(self, name: str, domain: str | None = None, path: str | None = None) -> None:
        """Remove the cookies of this name, if there are any."""
        for key in self._matching(name, domain, path):
            del self._entries[key]

    def store(self, cookie: Cookie, host: str, target: str = "/") -> None:
        """Take a cookie from the response to a request for `target` on `host`."""
        domain = cookie.domain or host
        # A bare label such as "com" stands in for the list of public suffixes.
        is_public = domain != host and "." not in domain and domain != "localhost"
        if is_public or not _domain_matches(host, domain):
            return
        path = cookie.path or ""
        if not path.startswith("/"):
            path = target.partition("?")[0].rpartition("/")[0] or "/"
        if cookie.max_age is not None:
            expiry = _now() + cookie.max_age if cookie.max_age > 0 else -math.inf
        else:
            expiry = cookie.expires.timestamp() if cookie.expires else math.inf
        key = (cookie.name, domain, path)
        stored = cookie._replace(domain=domain, path=path)
        self._live()
        self._entries[key] = _Entry(stored, not cookie.domain, expiry)

    def pairs_for(self, origin: Origin, target: str) -> list[Field]:
        """Return the cookies to send, those with longer paths first."""
        host, path = origin.host, target.partition("?")[0]
        trusted = origin.scheme == "https" or is_loopback(host)
        chosen = [
            cookie
            for cookie, host_only, _ in self._live()
            if (host == cookie.domain if host_only else _domain_matches(host, cookie.domain or ""))
            and _path_matches(path, cookie.path or "/")
            and (trusted or not cookie.secure)
        ]
        chosen.sort(key=lambda cookie: -len(cookie.path or ""))
        return [(cookie.name, cookie.value) for cookie in chosen]

    def __bool__(self) -> bool:
        return bool(self._entries and self._live())

    def _live(self) -> list[_Entry]:
        if any(each.expiry < math.inf for each in self._entries.values()):
            now = _now()
            self._entries = {key: each for key, each in self._entries.items() if each.expiry > now}
        return list(self._entries.values())

    def _matching(
        self, name: str, domain: str | None, path: str | None
    ) -> list[tuple[str, str, str]]:
        self._live()
        domain = domain and domain.lower().removeprefix(".")
        return [key for key in self._entries if key == (name, domain or key[1], path or key[2])]


def _domain_matches(host: str, domain: str) -> bool:
    return host == domain or (host.endswith(f".{domain}") and not is_ip_address(host))


def _path_matches(path: str, cookie_path: str) -> bool:
    return path == cookie_path or path.startswith(cookie_path.removesuffix("/") + "/")


def _now() -> float:
    # An app whose dates are frozen sets Expires by them, so the jar has to see the same date.
    now = read_clock("time")
    return now if isinstance(now, int | float) else wall_time()  # a bare mock gives no number
