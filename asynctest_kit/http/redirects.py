"""The request that follows a redirect, by the Fetch standard's rules."""

from collections.abc import Iterable

from asynctest_kit.http import urls
from asynctest_kit.http.bodies import BodyStream
from asynctest_kit.http.cookies import cookies_in, split_cookie_header
from asynctest_kit.http.errors import BrokenResponse
from asynctest_kit.http.headers import Field, first_value
from asynctest_kit.http.request import Request

#: As in browsers.
MAX_REDIRECTS = 20

_STATUSES = (301, 302, 303, 307, 308)
_ABOUT_THE_BODY = (
    *("content-length", "transfer-encoding", "expect"),
    *("content-type", "content-encoding", "content-language", "content-location"),
)
_CREDENTIALS = ("authorization", "proxy-authorization")


def location_of(status: int, fields: Iterable[Field]) -> str | None:
    """Return where a response redirects to, or None if it doesn't."""
    return first_value(fields, "location") if status in _STATUSES else None


def follow(request: Request, status: int, fields: Iterable[Field], location: str) -> Request:
    """Return the next request. `request` is as it was before the jar's cookies were added."""
    site = request.site
    origin, target = _resolve(request, location)
    # The app builds its URLs from the Host header, which may name another host than the real one.
    same_origin = origin == site
    dropped = {"cookie"} if same_origin else {"cookie", "host", *_CREDENTIALS}
    method, body = request.method, request.body
    if (status == 303 and method != "HEAD") or (status in (301, 302) and method == "POST"):
        method, body = "GET", b""
        dropped.update(_ABOUT_THE_BODY)
    elif isinstance(body, BodyStream):
        raise ValueError(
            f"The {status} redirect of {request} needs the body again, but an iterator or a file "
            "can be sent only once. Pass bytes, or leave follow_redirects off."
        )
    kept = [field for field in request.fields if field[0].lower() not in dropped]
    if same_origin:
        following = Request(method, request.origin, target, kept)
        following.cookies = _own_cookies(request, fields)
    else:
        following = Request(method, origin, target, [("Host", origin.authority), *kept])
    following.body = body
    following.simulated = simulated = dict(request.simulated)
    root = urls.quote_root(simulated.get("root_path", ""))
    if not f"{target.partition('?')[0]}/".startswith(f"{root}/"):
        del simulated["root_path"]
    return following


def _resolve(request: Request, location: str) -> tuple[urls.Origin, str]:
    quoted = urls.quote_unsendable(location.partition("#")[0], "latin-1")
    try:
        return urls.resolve(request.site, request.target, quoted)
    except ValueError as error:
        message = f"{request} redirects to {location!r}, which cannot be followed: {error}"
        raise BrokenResponse(message) from None


def _own_cookies(request: Request, response_fields: Iterable[Field]) -> list[Field]:
    """The cookies that the test gave, less those that the response has set anew or deleted."""
    given = list(request.cookies)
    for header in request.headers.get_list("cookie"):
        given += split_cookie_header(header)
    replaced = {cookie.name for cookie in cookies_in(response_fields)}
    return [pair for pair in given if pair[0] not in replaced]
