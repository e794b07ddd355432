"""The exceptions that the clients raise."""


class ProtocolViolation(RuntimeError):
    """An error for an app that broke a rule of ASGI, PEP 3333 or HTTP. It names the rule."""


class BrokenResponse(ConnectionError):
    """An error for a response that broke off, or is not HTTP. The app's error is its cause."""


class ResponseTooLarge(RuntimeError):
    """An error for a response that needs more memory than `max_body_size` allows."""


class WebSocketClosed(ConnectionError):
    """An error for a WebSocket that has closed. It has the close `code` and `reason`."""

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
