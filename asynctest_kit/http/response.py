"""`Response`, which a request returns, and the exceptions that hold one."""

import json
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from asynctest_kit.http.cookies import Cookie, cookies_in
from asynctest_kit.http.did_you_mean import refuse_call, suggesting
from asynctest_kit.http.headers import Field, Headers, parameter_of
from asynctest_kit.http.redirects import location_of
from asynctest_kit.http.request import Request, can_be_pickled

_EXCERPT = 500
_REPR_EXCERPT = 80
NO_KNOWN_EXCEPTION = (
    "Either the app sent this status on purpose, or its framework or its own error handler caught "
    "the exception where the kit cannot see it. So app_error is None, and raise_app_errors has "
    "nothing to raise. Look in the app's log, or let the exception out of the app."
)
_INSTEAD = {
    "data": "body",
    "get_data": "body or text",
    "get_json": "json, a property",
    "is_success": "ok",
    "is_error": "code >= 400",
    "reason_phrase": "reason",
    "effective_url": "url",
}


@suggesting(_INSTEAD)
class ResponseHead:
    """The status and headers of a response, whether its body is streamed or not."""

    #: The app's unhandled exception behind this response, if there was one.
    app_error: BaseException | None = None
    #: The redirects that led here, oldest first.
    history: list["Response"]

    def __init__(self, request: Request, code: int, reason: str, fields: Sequence[Field]) -> None:
        self.request = request
        self.code = code
        self.reason = reason
        self._fields = fields
        self.history = []

    def __repr__(self) -> str:
        error = ", with no known exception" if self.code == 500 else ""
        if self.app_error is not None:
            error = f", app_error={self.app_error!r}"
        body = self._excerpt(_REPR_EXCERPT)
        return f"<{type(self).__name__} {self.status} for {self.request}{body}{error}>"

    def __getstate__(self) -> dict[str, Any]:
        # A runner's worker pickles the exception that holds a response. A stream's reader stays.
        state = {k: v for k, v in vars(self).items() if k not in ("_reader", "_run")}
        if self.app_error is not None and not can_be_pickled(self.app_error):
            state["app_error"] = RuntimeError(repr(self.app_error))
        return state

    @property
    def status_code(self) -> int:
        """The same as `code`."""
        return self.code

    @property
    def status(self) -> str:
        """The code with the reason, such as "200 OK"."""
        return f"{self.code} {self.reason}".rstrip()

    @property
    def ok(self) -> bool:
        """Whether the status is 2xx."""
        return 200 <= self.code < 300

    @property
    def url(self) -> str:
        """The URL that gave this response, after any redirects."""
        return self.request.url

    @cached_property
    def headers(self) -> Headers:
        """The headers: case-insensitive, with `get_list` for repeated ones."""
        return Headers(self._fields)

    @cached_property
    def cookies(self) -> dict[str, Cookie]:
        """The cookies that this response sets or deletes, by name."""
        return {cookie.name: cookie for cookie in cookies_in(self._fields)}

    @property
    def content_type(self) -> str | None:
        """The Content-Type header, or None."""
        return self.headers.get("content-type")

    @property
    def mimetype(self) -> str | None:
        """The Content-Type in lower case and without parameters, such as "text/html", or None."""
        return (self.content_type or "").partition(";")[0].strip().lower() or None

    @property
    def location(self) -> str | None:
        """The Location header as it was sent, or None."""
        return self.headers.get("location")

    @property
    def is_redirect(self) -> bool:
        """Whether `follow_redirects` would follow this response."""
        return location_of(self.code, self._fields) is not None

    @property
    def encoding(self) -> str:
        """The charset of the Content-Type. UTF-8 if it has none, or one unknown to Python."""
        charset = parameter_of(self.content_type or "", "charset") or "utf-8"
        try:
            b" ".decode(charset, "replace")
        except (LookupError, ValueError):
            return "utf-8"
        return charset.lower()

    def raise_for_status(self) -> Self:
        """Raise HTTPError unless the status is 2xx. Return the response."""
        if not self.ok:
            raise HTTPError(self._summary(), self) from self.app_error
        return self

    def _summary(self) -> str:
        pointing = "" if self.location is None else f", pointing to {self.location}"
        because = " (with no known exception)" if self.code == 500 else ""
        if self.app_error is not None:
            because = f" (the app raised {self.app_error!r})"
        return f"{self.request} gave {self.status}{pointing}{self._excerpt(_EXCERPT)}{because}"

    def _excerpt(self, length: int) -> str:
        return ""


class Response(ResponseHead):
    """A complete response. `body` is bytes, without any gzip or deflate coding."""

    body = b""

    @property
    def content(self) -> bytes:
        """The same as `body`."""
        return self.body

    @cached_property
    def text(self) -> str:
        """The body, decoded by `encoding`. A byte that doesn't fit becomes U+FFFD."""
        refuse_call("text")
        return self.body.decode(self.encoding, "replace")

    @cached_property
    def json(self) -> Any:
        """The body parsed as JSON, or None if it is empty. Anything else raises ValueError."""
        refuse_call("json")
        if not self.body:
            return None
        try:
            encoding = self.encoding
            return json.loads(self.body if encoding == "utf-8" else self.body.decode(encoding))
        except ValueError as error:
            message = f"The body is not JSON ({error}). Its type is {self.content_type}, and "
            raise ValueError(message + self._summary()) from self.app_error

    def _excerpt(self, length: int) -> str:
        if not self.body:
            return ""
        more = f"... ({len(self.body):,} bytes)" if len(self.body) > length else ""
        return f": {self.body[:length].decode(self.encoding, 'replace')!r}{more}"


class TooManyRedirects(RuntimeError):
    """An error for a chain of redirects that did not end. `history` holds its responses."""

    def __init__(self, message: str, history: tuple[Response, ...] = ()) -> None:
        super().__init__(message)
        self.history = history


class HTTPError(Exception):
    """An error for a response whose status is not 2xx. It has `response` and `code`."""

    def __init__(self, message: str, response: ResponseHead) -> None:
        super().__init__(message, response)
        self.response = response
        self.code = response.code

    def __str__(self) -> str:
        return str(self.args[0])


class WebSocketRefused(HTTPError):
    """An error for a WebSocket handshake that got an ordinary response, such as a 403."""

    response: Response
