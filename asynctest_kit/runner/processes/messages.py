"""The one format in which the runner's processes talk to each other.

A message is `[kind, data]` as one line of JSON, after the record separator of RFC 7464. Other text,
such as what the interpreter prints as it starts, is passed over.
"""

import json
from collections.abc import Iterable, Iterator
from typing import Any

_START = b"\x1e"
_encode, _decode = json.JSONEncoder().encode, json.JSONDecoder().decode  # tests may patch json


def encode(kind: str, data: object = None) -> bytes:
    """Return the line for a message."""
    return _START + _encode([kind, data]).encode() + b"\n"


def decode(lines: Iterable[bytes]) -> Iterator[tuple[str, Any]]:
    """Yield the kind and data of each message. One that a kill has cut short is left out."""
    for line in lines:
        if _START in line and line.endswith(b"\n"):
            yield tuple(_decode(line.rpartition(_START)[2].decode()))
