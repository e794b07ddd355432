"""The exceptions that the clients raise."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from asynctest_kit.http.response import Response, ResponseHead


class ProtocolViolation(RuntimeError):
    """The app broke a rule of ASGI, PEP 3333 or HTTP. The message names the rule."""


class BrokenResponse(ConnectionError):
    """The response broke off, or is not valid HTTP. Its cause is the app's error, if known."""


class ResponseTooLarge(RuntimeError):
    """More of a response had to be held in memory than `max_body_size` allows."""


class TooManyRedirects(RuntimeError):
    """A chain of redirects did not end. `history` holds its responses."""

    def __init__(self, message: str, history: tuple["Response", ...] = ()) -> None:
        super().__init__(message)
        self.history = history


class HTTPError(Exception):
    """A response's status is not 2xx. It has `response` and `code`."""

    def __init__(self, message: str, response: "ResponseHead") -> None:
        super().__init__(message, response)
        self.response = response
        self.code = response.code

    def __str__(self) -> str:
        return str(self.args[0])


class WebSocketRefused(HTTPError):
    """The server answered a WebSocket handshake with an ordinary response, such as a 403."""

    response: "Response"


class WebSocketClosed(ConnectionError):
    """The WebSocket has closed. It has the close `code` and `reason`."""

    def __init__(self, code: int, reason: str = "") -> None:
        super().__init__()
        self.args = (code, reason)
        self.code = code
        self.reason = reason

    def __str__(self) -> str:
        because = f": {self.reason}" if self.reason else "."
        return f"The WebSocket is closed, with code {self.code}{because}"


def too_large(what: str, limit: int, advice: str = "") -> ResponseTooLarge:
    """Build the error for `what`, which outgrew `limit` bytes."""
    return ResponseTooLarge(
        f"{what} is larger than the {limit:,} bytes that the client holds in memory. "
        f"{advice}{' ' * bool(advice)}To hold more, give the client a larger max_body_size."
    )
