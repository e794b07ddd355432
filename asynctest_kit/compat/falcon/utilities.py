"""The small functions of `falcon.testing`."""

import contextlib
import itertools
import random
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import TextIO

import falcon

_PRINTABLE = [chr(code) for code in range(0x20, 0x7F)]
_ALWAYS_UTF8 = ("application/json", "text/event-stream")


def get_encoding_from_headers(headers: Mapping[str, str]) -> str | None:
    """Return the charset that `headers["content-type"]` names or implies, if it does."""
    media_type, parameters = falcon.parse_header(headers.get("content-type") or "")
    if (charset := parameters.get("charset")) is not None:
        return charset.strip("\"'")
    if media_type in _ALWAYS_UTF8:
        return "UTF-8"
    return "ISO-8859-1" if "text" in media_type else None


def rand_string(min: int, max: int) -> str:
    """Return from `min` to `max` random characters of printable ASCII."""
    return "".join(random.choices(_PRINTABLE, k=random.randint(min, max)))


def closed_wsgi_iterable(iterable: Iterable[bytes]) -> Iterable[bytes]:
    """Return the chunks of a WSGI app's result, and close it after the last.

    The first chunk is taken at once, so the app has called `start_response` on return.
    """
    chunks = _then_close(iterable)
    return itertools.chain(list(itertools.islice(chunks, 1)), chunks)


def _then_close(iterable: Iterable[bytes]) -> Iterator[bytes]:
    with contextlib.ExitStack() as stack:
        if close := getattr(iterable, "close", None):
            stack.callback(close)
        for chunk in iterable:  # noqa: UP028 - `yield from` would close it a second time
            yield chunk


@falcon.util.deprecated(
    "Please use contextlib.redirect_stdout and contextlib.redirect_stderr instead."
)
@contextlib.contextmanager
def redirected(stdout: TextIO = sys.stdout, stderr: TextIO = sys.stderr) -> Iterator[None]:
    """Replace `sys.stdout` and `sys.stderr` for a block. Deprecated, as in Falcon."""
    with contextlib.redirect_stdout(stdout), contextlib.redirect_stderr(stderr):
        yield


httpnow = falcon.util.deprecated("Use `falcon.util.http_now` instead.")(falcon.http_now)
