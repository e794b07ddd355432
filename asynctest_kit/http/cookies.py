"""Read Set-Cookie headers as a browser does (RFC 6265, section 5), and write Cookie headers."""

import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from types import MappingProxyType
from typing import NamedTuple

from asynctest_kit.http.headers import Field, checked_value, pairs_of

_BLANK = " \t"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_DELIMITERS = r"[\t\x20-\x2f\x3b-\x40\x5b-\x60\x7b-\x7e]+"
_DATE_PARTS = {
    "time": r"([0-9]{1,2}):([0-9]{1,2}):([0-9]{1,2})(?![0-9])",
    "day": r"[0-9]{1,2}(?![0-9])",
    "month": "(?ai)" + "|".join(_MONTHS),
    "year": r"[0-9]{2,4}(?![0-9])",
}
_MAX_AGE_DIGITS = 18


class Cookie(NamedTuple):
    """A cookie as a response set it. An attribute that it didn't have is None or False.

    `value` is what goes back to the server, quotes and all; `text` is without them.
    `attributes` has every attribute, known or not, by its lower-case name.
    """

    name: str
    value: str
    expires: datetime | None = None
    max_age: int | None = None
    domain: str | None = None
    path: str | None = None
    secure: bool = False
    http_only: bool = False
    same_site: str | None = None
    partitioned: bool = False
    attributes: Mapping[str, str] = MappingProxyType({})

    @property
    def text(self) -> str:
        """The value without the quotes and escapes that Python's frameworks add."""
        if len(self.value) < 2 or self.value[0] != '"' or self.value[-1] != '"':
            return self.value
        text = re.sub(r"\\(?:([0-3][0-7]{2})|(.))", _unescape, self.value[1:-1])
        try:
            return text.encode("latin-1").decode()
        except UnicodeError:
            return text


def _unescape(escape: re.Match[str]) -> str:
    return escape[2] or chr(int(escape[1], 8))


def parse_set_cookie(header: str) -> Cookie | None:
    """Return the cookie in one Set-Cookie header, or None if a browser would ignore it."""
    pair, *rest = header.split(";")
    name, equals, value = (part.strip(_BLANK) for part in pair.partition("="))
    if not equals or not name:
        return None
    attributes: dict[str, str] = {}
    expires = max_age = domain = None
    # Of a repeated attribute, the last valid one counts.
    for attribute in rest:
        key, _, text = (part.strip(_BLANK) for part in attribute.partition("="))
        if key := key.lower():
            attributes[key] = text
        if key == "expires":
            expires = parse_cookie_date(text) or expires
        elif key == "max-age" and (number := re.fullmatch(r"(-?)0*([0-9]+)", text)):
            max_age = int(number[1] + number[2][:_MAX_AGE_DIGITS])
        elif key == "domain" and text:
            domain = text.removeprefix(".").lower()
    return Cookie(
        name,
        value,
        expires,
        max_age,
        domain or None,
        path=attributes.get("path") or None,
        secure="secure" in attributes,
        http_only="httponly" in attributes,
        same_site=attributes.get("samesite"),
        partitioned="partitioned" in attributes,
        attributes=attributes,
    )


def parse_cookie_date(text: str) -> datetime | None:
    """Return the time in an Expires attribute, by the lenient rules of section 5.1.1."""
    found: dict[str, re.Match[str]] = {}
    for token in re.split(_DATE_DELIMITERS, text):
        for part, pattern in _DATE_PARTS.items():
            if part not in found and (match := re.match(pattern, token)):
                found[part] = match
                break
    if len(found) < len(_DATE_PARTS):
        return None
    year = int(found["year"][0])
    year += 2000 if year < 70 else 1900 if year < 100 else 0
    month, day = _MONTHS.index(found["month"][0].lower()) + 1, int(found["day"][0])
    hour, minute, second = map(int, found["time"].groups())
    try:
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC) if year > 1600 else None
    except ValueError:
        return None


def cookies_in(fields: Iterable[Field]) -> list[Cookie]:
    """Return the cookies that a response's header fields set, in order."""
    parsed = [parse_set_cookie(value) for name, value in fields if name.lower() == "set-cookie"]
    return [cookie for cookie in parsed if cookie is not None]


def checked_pairs(given: object) -> list[Field]:
    """Return a test's cookies as (name, value) pairs that stay whole in a Cookie header."""
    pairs = []
    for given_name, given_value in pairs_of(given, "cookies"):
        name = checked_value("Cookie", given_name)
        value = checked_value("Cookie", getattr(given_value, "value", given_value))
        if not name or "=" in name or ";" in name + value:
            raise ValueError(
                f"The cookie {name!r} with the value {value!r} cannot be sent: it needs a name "
                "without '=', and ';' would end it. Encode it as the app expects."
            )
        pairs.append((name, value))
    return pairs


def split_cookie_header(header: str) -> list[Field]:
    """Return the (name, value) pairs of a Cookie header."""
    parts = (part.strip(_BLANK).partition("=") for part in header.split(";"))
    return [(name, value) for name, equals, value in parts if equals]
