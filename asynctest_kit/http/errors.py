"""The exceptions that the clients raise."""


class ProtocolViolation(RuntimeError):
    """The app broke a rule of ASGI, PEP 3333 or HTTP. The message names the rule."""


class BrokenResponse(ConnectionError):
    """The response broke off, or is not valid HTTP. Its cause is the app's error, if known."""


class ResponseTooLarge(RuntimeError):
    """More of a response had to be held in memory than `max_body_size` allows."""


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
