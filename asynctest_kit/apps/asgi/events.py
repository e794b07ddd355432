"""Check what an ASGI app sends, and how its call ends, against the specification."""

import functools
from asyncio import CancelledError
from collections.abc import Iterable, Mapping
from typing import Any

from asynctest_kit.apps.asgi.scope import Message
from asynctest_kit.apps.error_capture import escaped_cancellation
from asynctest_kit.backends.portable import current_backend
from asynctest_kit.http.errors import ProtocolViolation
from asynctest_kit.http.headers import Field
from asynctest_kit.http.response_rules import Head, check_field, check_status, frame_head


def check_cancellation(error: CancelledError) -> None:
    """Raise an error if the app's call has ended in a cancellation that no server asked for."""
    if not getattr(current_backend().current_task(), "cancelling", int)():
        raise escaped_cancellation(error) from error


def type_of(message: object) -> str:
    """Return the type of an event."""
    if (type(message) is dict or isinstance(message, Mapping)) and "type" in message:
        return f"{message['type']}"
    raise ProtocolViolation(f"ASGI: an event is a dict with a 'type', not {message!r:.80}.")


def out_of_turn(event: str, *expected: str) -> ProtocolViolation:
    """Build the error for an event that is unknown or comes at the wrong time."""
    if not expected:
        return ProtocolViolation(f"ASGI: the app sent {event!r} after its response was complete.")
    return ProtocolViolation(
        f"ASGI: the next event must be {' or '.join(map(repr, expected))}, not {event!r}."
    )


def stray_result(result: object) -> ProtocolViolation:
    """Build the error for an app that returned something."""
    return ProtocolViolation(f"ASGI: an app returns None, not {result!r:.80}.")


def unfinished(started: bool) -> ProtocolViolation:
    """Build the error for an app that returned too soon."""
    stage = "completing" if started else "starting"
    return ProtocolViolation(f"ASGI: the app returned without {stage} its response.")


def value_of(message: Message, key: str, kind: type, default: object = None) -> Any:
    """Return an optional value of an event, which must be of this `kind` unless it is None."""
    value = message.get(key)
    if value is None:
        return default
    if not isinstance(value, kind):
        raise _wrong_type(message, key, kind.__name__)
    return value


def body_of(message: Message, key: str = "body") -> bytes:
    """Return the bytes of an event. Servers take the other binary types too."""
    body = message.get(key, b"")
    if type(body) is bytes:
        return body
    if not isinstance(body, bytes | bytearray | memoryview):
        raise _wrong_type(message, key, "bytes")
    return bytes(body)


def head_of(message: Message, version: str, validate: bool) -> Head:
    """Return the head in the event that starts a response."""
    status, headers = message.get("status"), message.get("headers", ())
    if type(headers) is list:
        try:
            return _known_head(status, tuple(headers), version, validate)
        except (TypeError, ValueError):  # it holds something mutable, so it cannot be looked up
            pass
    return _head(status, headers, version, validate)


def _head(status: Any, headers: object, version: str, validate: bool) -> Head:
    if validate:
        check_status(status)
    return frame_head(int(status), fields_of(headers, validate), version, validate)


# Checking a head is a sixth of a request in memory, and an app sends the same ones again and again.
_known_head = functools.lru_cache(maxsize=256, typed=True)(_head)


def fields_of(headers: object, validate: bool) -> list[Field]:
    """Return the headers of an event as text."""
    if not isinstance(headers, Iterable) or isinstance(headers, Mapping):
        raise ProtocolViolation(f"ASGI: the headers are a list of pairs, not {headers!r:.80}.")
    fields = []
    for pair in headers:
        try:
            raw_name, raw_value = pair
            name, value = str(raw_name, "latin-1"), str(raw_value, "latin-1")
        except (TypeError, ValueError):
            raise ProtocolViolation(f"ASGI: a header is a pair of bytes, not {pair!r}.") from None
        if validate:
            check_field(name, value)
            if value != value.strip(" \t"):
                raise ProtocolViolation(
                    f"HTTP: a header value has no white space around it, but {name}: {value!r} "
                    "has (RFC 9110, 5.5)."
                )
        fields.append((name, value))
    return fields


def _wrong_type(message: Message, key: str, wanted: str) -> ProtocolViolation:
    return ProtocolViolation(
        f"ASGI: {key!r} of {message['type']!r} must be {wanted}, not {message[key]!r:.80}."
    )
