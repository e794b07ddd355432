"""Give a request the body that its options describe, and the headers that delimit it."""

from collections.abc import Mapping
from typing import Any

from asynctest_kit.http import bodies, urls
from asynctest_kit.http.bodies import BodyStream
from asynctest_kit.http.headers import (
    first_value,
    parameter_of,
)
from asynctest_kit.http.request import Request

BODY_OPTIONS = frozenset({"body", "content", "json", "data", "files"})
FRAMING = frozenset({"content-length", "transfer-encoding"})


def add_body(request: Request, options: Mapping[str, Any], named: set[str], typed: bool) -> None:
    """Encode the body. `named` has the request's own headers; `typed`, that some gives a type."""
    given = BODY_OPTIONS.intersection(options)
    if len(given) > 1 and given != {"data", "files"}:
        first, second, *_ = sorted(given, key=["body", "content", "json", "data", "files"].index)
        raise ValueError(
            f"{first}= and {second}= both set the body. Give one; only data= and files= "
            "go together."
        )
    declared = (typed and first_value(request.fields, "content-type")) or ""
    if declared and "content-type" not in named and _is_form(options):
        declared = ""  # a client's default type cannot be meant for a form
    request.body, content_type = _encode_body(options, declared)
    # Naming the header with None asks for a body without one.
    if content_type not in (None, declared) and (declared or "content-type" not in named):
        if typed:
            request.fields = [f for f in request.fields if f[0].lower() != "content-type"]
        request.fields.append(("Content-Type", str(content_type)))


def _is_form(options: Mapping[str, Any]) -> bool:
    data = options.get("data", b"")
    return "files" in options or not (isinstance(data, bodies.Content) or hasattr(data, "read"))


def _encode_body(
    options: Mapping[str, Any], declared: str
) -> tuple[bytes | BodyStream, str | None]:
    if "json" in options:
        return bodies.encode_json(options["json"]).encode(), declared or "application/json"
    data = options.get("data")
    is_form = _is_form(options)
    is_multipart = declared.lower().startswith("multipart/")
    if "files" in options or (is_form and is_multipart):
        if declared and not is_multipart:
            raise ValueError(f"files= makes a multipart body, but the content type is {declared}.")
        chosen = parameter_of(declared, "boundary")
        body, boundary = bodies.encode_multipart(data, options.get("files"), chosen)
        media_type = declared or "multipart/form-data"
        return body, media_type if chosen else f"{media_type}; boundary={boundary}"
    if is_form:
        form = urls.encode_form(options["data"], "data").encode()
        return form, declared or "application/x-www-form-urlencoded"
    content = options.get("body", options.get("content", data))
    charset = parameter_of(declared, "charset") or "utf-8"
    if isinstance(content, bodies.Content):
        return bodies.to_bytes(content, "body", charset), None
    return BodyStream(content, charset), None


def add_framing(request: Request) -> None:
    """Add the header that says where the body ends."""
    body = request.body
    length = body.measure() if isinstance(body, BodyStream) else len(body)
    if length is not None:
        request.fields.append(("Content-Length", str(length)))
    elif request.simulated.get("http_version") != "2":  # there, frames delimit the body
        request.fields.append(("Transfer-Encoding", "chunked"))


def check_framing(request: Request) -> None:
    """Refuse such a header if it contradicts the body or the HTTP version."""
    body, version = request.body, request.simulated.get("http_version", "1.1")
    framing = [field for field in request.fields if field[0].lower() in FRAMING]
    if len(framing) > 1:
        raise ValueError("A request may have one Content-Length or one Transfer-Encoding header.")
    if not framing:
        return
    name, value = framing[0]
    if name.lower() == "transfer-encoding":
        if value != "chunked":
            raise ValueError(f"Transfer-Encoding must be 'chunked', not {value!r}.")
        if version != "1.1":
            raise ValueError(
                f"HTTP/{version} has no Transfer-Encoding (RFC 9112, 6.1). Pass the body as bytes, "
                "or give its Content-Length."
            )
    elif not (value.isascii() and value.isdecimal()):
        raise ValueError(f"Content-Length must be a number of bytes, not {value!r}.")
    elif isinstance(body, BodyStream):
        body.length = int(value)
    elif int(value) != len(body):
        raise bodies.length_conflict(value, len(body))
