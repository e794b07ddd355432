"""Origins, request targets and query strings. A target is never normalised."""

import enum
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple
from urllib.parse import quote, quote_plus, unquote, urlsplit

from asynctest_kit.http.headers import pairs_of

FormInput = Mapping[str, Any] | Iterable[tuple[str, Any]]

DEFAULT_PORTS = {"http": 80, "https": 443}
_SCHEMES = {"http": "http", "https": "https", "ws": "http", "wss": "https"}
_ABSOLUTE = re.compile(r"([a-zA-Z][-+.a-zA-Z0-9]*)://([^/?#]*)(.*)", re.DOTALL)
_SCHEME = re.compile(r"[a-zA-Z][-+.a-zA-Z0-9]*:")
_UNSENDABLE = re.compile(r'[^!-"$-~]+')
_is_plain_path = re.compile(r'/[!-"$-~]*').fullmatch
_needs_no_quoting = re.compile(r"[-._~a-zA-Z0-9]*").fullmatch
_is_host = re.compile(r"[-._~a-z0-9]+|[0-9a-f.]*:[0-9a-f:.]+").fullmatch


class Origin(NamedTuple):
    """The scheme, host and port that a request goes to. `str()` gives its URL."""

    scheme: str
    host: str
    port: int

    @property
    def authority(self) -> str:
        """The value of the Host header."""
        scheme, host, port = self
        host = f"[{host}]" if ":" in host else host
        return host if port == DEFAULT_PORTS[scheme] else f"{host}:{port}"

    def __str__(self) -> str:
        return f"{self.scheme}://{self.authority}"


def make_origin(scheme: str, host: str, port: int | str | None = None) -> Origin:
    """Return a checked origin. ws and wss count as http and https."""
    plain = _SCHEMES.get(str(scheme).lower())
    if plain is None:
        raise ValueError(f"The scheme {scheme!r} must be http, https, ws or wss.")
    name = host.lower().strip("[]") if isinstance(host, str) else ""
    if not name.isascii():
        name = name.encode("idna").decode()
    if not _is_host(name) or name.count(":") == 1:
        raise ValueError(f"{host!r} is not a host name or an IP address. Give any port apart.")
    if port is None:
        port = DEFAULT_PORTS[plain]
    elif not str(port).isdecimal() or not 0 < int(port) < 65536:
        raise ValueError(f"The port {port!r} must be a number from 1 to 65535.")
    return Origin(plain, name, int(port))


def split_url(url: str) -> tuple[Origin | None, str, tuple[str, str] | None]:
    """Return the origin, the target and the credentials of an absolute URL or of a path."""
    if not isinstance(url, str):
        # The URL classes of libraries, and Django's reverse_lazy.
        if not hasattr(url, "scheme") and not _is_text(url):
            raise TypeError(f"A path or URL must be a str, such as '/items', not {url!r}.")
        url = url.geturl() if hasattr(url, "geturl") else str(url)
    if _is_plain_path(url):
        return None, url, None
    origin = credentials = None
    if absolute := _ABSOLUTE.fullmatch(url):
        scheme, authority, url = absolute.groups()
        try:
            if re.search(r"\s", authority):  # urlsplit would drop some of it in silence
                raise ValueError("its host has white space")
            parts = urlsplit(f"//{authority}")
            origin = make_origin(scheme, parts.hostname or "", parts.port)
        except ValueError as error:
            raise ValueError(f"{absolute[0]!r} is not a usable URL: {error}") from None
        if parts.username is not None:
            credentials = (unquote(parts.username), unquote(parts.password or ""))
    target = quote_unsendable(url.partition("#")[0])
    return origin, target if target[:1] == "/" or target == "*" else f"/{target}", credentials


def is_url(path: str) -> bool:
    """Tell a whole URL from a path."""
    if not isinstance(path, str):
        raise TypeError(f"A path must be a str, such as '/items', not {path!r}.")
    return path.lower().startswith(("http://", "https://"))


def join_url(base: str, path: str) -> str:
    """Return the URL of `path` below `base`, which has no final slash."""
    if is_url(path):
        raise ValueError(f"{path!r} is a whole URL already. Pass a path, such as '/items'.")
    return f"{base}{'' if path[:1] in ('', '/') else '/'}{path}"


def address_url(scheme: str, host: str, port: int) -> str:
    """Return the URL of a server. Unlike an `Origin`, it shows even a default port."""
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


def resolve(origin: Origin, target: str, reference: str) -> tuple[Origin, str]:
    """Return where `reference` leads from a request's URL (RFC 3986, 5.2).

    urljoin would drop empty segments and an empty query, and keep the dots of a whole URL.
    """
    path, mark, query = reference.partition("?")
    base_path = target.partition("?")[0].removeprefix("*") or "/"
    if _SCHEME.match(path) or path.startswith("//"):
        found, path, _ = split_url(f"{origin.scheme}:{path}" if path[0] == "/" else path)
        if found is None:
            raise ValueError("it is not an HTTP URL")
        origin = found
    elif not path:
        return origin, f"{base_path}?{query}" if mark else target
    elif not path.startswith("/"):
        path = f"{base_path.rpartition('/')[0]}/{path}"
    kept: list[str] = []
    for segment in path.split("/")[1:]:
        if segment == "..":
            del kept[-1:]
        elif segment != ".":
            kept.append(segment)
    if path.endswith(("/.", "/..")):
        kept.append("")
    return origin, f"/{'/'.join(kept)}{mark}{query}"


def quote_unsendable(text: str, encoding: str = "utf-8") -> str:
    """Percent-encode only what a request line can't hold: spaces, controls, # and non-ASCII."""
    if _UNSENDABLE.search(text) is None:
        return text
    return _UNSENDABLE.sub(lambda run: quote(run[0], "", encoding, "surrogateescape"), text)


def form_pairs(given: FormInput, argument: str) -> list[tuple[str, str | bytes]]:
    """Return each value of a form, as text or bytes, with its name. None is left out."""
    return [
        (_form_name(name), each)
        for name, value in pairs_of(given, argument)
        for each in _form_values(name, value, argument)
    ]


def encode_form(given: FormInput, argument: str = "params", csv: bool = False) -> str:
    """Return a query string or form body. A list repeats its name, or with `csv` has commas."""
    parts = []
    for name, value in pairs_of(given, argument):
        is_simple = type(name) is str and (type(value) is str or type(value) is int)
        if is_simple and _needs_no_quoting(f"{name}{value}"):
            parts.append(f"{name}={value}")
        elif is_simple:
            parts.append(f"{quote_plus(name)}={quote_plus(str(value))}")
        elif values := _form_values(name, value, argument):
            key = f"{quote_plus(_form_name(name))}="
            parts.append(
                key + ("," if csv else f"&{key}").join(quote_plus(each) for each in values)
            )
    return "&".join(parts)


def _form_name(name: object) -> str:
    return name.decode() if isinstance(name, bytes) else str(name)


def _form_values(name: object, value: Any, argument: str) -> list[str | bytes]:
    single = isinstance(value, bytes | Mapping | enum.Enum) or hasattr(value, "read")
    listed = value if isinstance(value, Iterable) and not (single or _is_text(value)) else [value]
    return [_form_value(name, each, argument) for each in listed if each is not None]


def _is_text(value: object) -> bool:
    return hasattr(value, "casefold")  # also a lazy string, which iterates over its characters


def _form_value(name: object, value: object, argument: str) -> str | bytes:
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, str | bytes):
        return value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, Iterable) and not _is_text(value):
        raise TypeError(
            f"{argument}[{name!r}] holds {value!r}, but a form or query has only flat values. "
            "Use json= for nested data, and files= for uploads."
        )
    return str(value)


def is_ip_address(host: str) -> bool:
    """Tell whether a host is an address rather than a name."""
    return ":" in host or host.replace(".", "").isdecimal()


def is_loopback(host: str) -> bool:
    """Tell whether a host is this machine, by RFC 6761 and the loopback ranges."""
    if is_ip_address(host):
        return host == "::1" or host.startswith("127.")
    return host == "localhost" or host.endswith(".localhost")


def quote_root(root_path: str) -> str:
    """Return a root_path as it stands in a URL."""
    return quote(root_path, safe="/!$&'()*+,;=:@")
