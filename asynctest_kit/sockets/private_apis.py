"""The one private name of wsproto that the kit uses."""

import functools
from typing import Any

from asynctest_kit.patches.replacing import replace

_BAD_GATEWAY = 1014
_KNOWN_CODE = 1013


@functools.cache
def accept_close_code_1014() -> None:
    """Teach wsproto a code that IANA has registered, and that it takes for a protocol error."""
    from wsproto.frame_protocol import CloseReason, FrameProtocol

    process = getattr(FrameProtocol, "_process_close", None)
    if process is None or _BAD_GATEWAY in map(int, CloseReason):
        return

    def process_close(protocol: Any, frame: Any) -> Any:
        if frame.payload[:2] != _BAD_GATEWAY.to_bytes(2):
            return process(protocol, frame)
        parts = frame.opcode, frame.frame_finished, frame.message_finished
        known = type(frame)(parts[0], _KNOWN_CODE.to_bytes(2) + frame.payload[2:], *parts[1:])
        _, reason = process(protocol, known).payload
        return type(frame)(parts[0], (_BAD_GATEWAY, reason), *parts[1:])

    replace(FrameProtocol, "_process_close", process_close)
