"""The headers that open a WebSocket, and the limits on closing one (RFC 6455)."""

import binascii
import os
from collections.abc import Sequence

from asynctest_kit.http.headers import Field, Headers, first_value, is_token
from asynctest_kit.http.request import Request

_ACCEPT_SUFFIX = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11"
_MAX_REASON = 123


def as_handshake(request: Request, subprotocols: Sequence[str]) -> Request:
    """Return `request` as a WebSocket handshake."""
    if isinstance(subprotocols, str) or not all(map(is_token, subprotocols)):
        raise ValueError(f"subprotocols must be a list of single words, not {subprotocols!r}.")
    if len(set(subprotocols)) < len(subprotocols):
        raise ValueError(f"The subprotocols {subprotocols!r} must all differ (RFC 6455, 4.1).")
    if request.simulated.get("http_version") == "1.0":
        raise ValueError("A WebSocket needs HTTP/1.1 or later (RFC 6455, 4.1).")
    if request.body or request.simulated.keys() & ("chunk_size", "disconnect_after"):
        raise ValueError("A WebSocket handshake has no body. Send messages once it is open.")
    fields = [
        ("Upgrade", "websocket"),
        ("Connection", "Upgrade"),
        ("Sec-WebSocket-Key", _base64(os.urandom(16))),
        ("Sec-WebSocket-Version", "13"),
    ]
    for name in (*dict(fields), "Sec-WebSocket-Protocol", "Sec-WebSocket-Extensions"):
        if name in request.headers:
            raise ValueError(
                f"The header {name} belongs to the handshake, which websocket() makes. "
                "Leave it out; to offer subprotocols, use subprotocols=."
            )
    if subprotocols:
        fields.append(("Sec-WebSocket-Protocol", ", ".join(subprotocols)))
    return request.with_fields(fields)


def accept_field(request: Request) -> Field:
    """Return the header by which a server proves that it read this handshake."""
    import hashlib

    key = f"{first_value(request.fields, 'sec-websocket-key')}{_ACCEPT_SUFFIX}".encode()
    return "sec-websocket-accept", _base64(hashlib.sha1(key, usedforsecurity=False).digest())


def fault_in_answer(request: Request, fields: Sequence[Field]) -> str | None:
    """Return why a client must give up on a 101 response (section 4.1), or None."""
    headers, (name, proof) = Headers(fields), accept_field(request)
    offered = request.headers.get("sec-websocket-protocol", "").split(", ")
    if headers.get(name) != proof:
        return "the server's Sec-WebSocket-Accept is wrong"
    if headers.get("upgrade", "").lower() != "websocket":
        return "the server's Upgrade header is not 'websocket'"
    if "upgrade" not in headers.get("connection", "").lower().replace(",", " ").split():
        return "the server's Connection header lacks 'Upgrade'"
    if extensions := headers.get("sec-websocket-extensions"):
        return f"the server chose the extension {extensions!r}, which the client did not offer"
    if (chosen := headers.get("sec-websocket-protocol")) and chosen not in offered:
        return f"the server chose the subprotocol {chosen!r}, which the client did not offer"
    return None


def is_close_code(code: object) -> bool:
    """Tell whether a close frame may carry `code` (section 7.4, and IANA's registry)."""
    return isinstance(code, int) and (
        1000 <= code <= 1003 or 1007 <= code <= 1014 or 3000 <= code <= 4999
    )


def fit_reason(reason: str) -> str:
    """Return as much of a reason as a close frame holds."""
    return reason.encode()[:_MAX_REASON].decode(errors="ignore")


def _base64(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()
