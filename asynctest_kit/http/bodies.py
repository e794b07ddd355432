"""Request bodies: JSON, forms, multipart uploads and iterators."""

import io
import json
import os
from collections.abc import AsyncIterable, Iterable, Mapping
from typing import IO, Any

from asynctest_kit.http.headers import checked_fields, checked_value, pairs_of
from asynctest_kit.http.urls import FormInput, form_pairs

Content = str | bytes | bytearray | memoryview
BodyInput = Content | IO[Any] | Iterable[str | bytes] | AsyncIterable[str | bytes]
#: Each upload is content, an open file, a Path, or (filename, content[, type[, headers]]).
FilesInput = Mapping[str, Any] | Iterable[tuple[str, Any]]

_FILE_CHUNK = 64 * 1024
_JSON = json.JSONEncoder()
# As browsers do, by the HTML standard. The backslash would otherwise escape the closing quote.
_NAME_ESCAPES = {ord('"'): "%22", ord("\r"): "%0D", ord("\n"): "%0A", ord("\\"): "\\\\"}


def to_bytes(content: object, what: str, charset: str = "utf-8") -> bytes:
    """Return text or binary `content` as bytes. `what` names it in the error."""
    if isinstance(content, str):
        return content.encode(charset)
    if isinstance(content, bytes | bytearray | memoryview):
        return bytes(content)
    raise TypeError(f"{what} must be a str or bytes, not {content!r}.")


def encode_json(value: object) -> str:
    """Return `value` as JSON text."""
    try:
        return _JSON.encode(value)
    except (TypeError, ValueError) as error:
        error.add_note("Convert it to plain dicts, lists, strings and numbers, or encode it first.")
        raise


class BodyStream:
    """A body that is produced piece by piece, and so can be sent only once."""

    #: The Content-Length that the test declared, if it did.
    length: int | None = None

    def __init__(self, source: Any, charset: str = "utf-8") -> None:
        self.is_async = isinstance(source, AsyncIterable)
        if self.is_async:
            self._source: Any = aiter(source)
        elif hasattr(source, "read"):
            self._source = iter(lambda: source.read(_FILE_CHUNK) or None, None)
        elif isinstance(source, Iterable) and not isinstance(source, Mapping):
            self._source = iter(source)
        else:
            raise TypeError(
                f"body must be a str, bytes, a file or an iterator, not {source!r}. "
                "Use json= for JSON, or data= for a form."
            )
        self._charset = charset
        self._count = 0
        self._given = source

    def __reduce__(self) -> tuple[Any, ...]:
        return BodyStream, ((),)  # a copy is one that has been sent

    def measure(self) -> int | None:
        """Return how much is left of a plain binary file. Of any other source it is unknown."""
        file = self._given
        # A wrapper, such as a GzipFile, may have to read everything to find its end.
        plain = isinstance(file, io.BytesIO | io.BufferedReader | io.BufferedRandom | io.FileIO)
        if not plain or not file.seekable():
            return None
        position = file.tell()
        end = file.seek(0, io.SEEK_END)
        file.seek(position)
        return end - position if end > position else None  # a device seems empty

    def read(self) -> bytes:
        """Return the next piece of a synchronous source, or b"" at its end."""
        for piece in self._source:
            if chunk := self._counted(piece):
                return chunk
        return self._end()

    async def aread(self) -> bytes:
        """Return the next piece of any source, or b"" at its end."""
        if not self.is_async:
            return self.read()
        async for piece in self._source:
            if chunk := self._counted(piece):
                return chunk
        return self._end()

    def _counted(self, piece: object) -> bytes:
        chunk = to_bytes(piece, "Each piece of a body (use json= for a list)", self._charset)
        self._count += len(chunk)
        if self.length is not None and self._count > self.length:
            raise length_conflict(self.length, f"at least {self._count}")
        return chunk

    def _end(self) -> bytes:
        if self.length is not None and self._count != self.length:
            raise length_conflict(self.length, self._count)
        return b""


def length_conflict(declared: object, actual: object) -> ValueError:
    """Build the error for a request whose Content-Length is wrong."""
    return ValueError(
        f"The request's Content-Length is {declared}, but its body has {actual} bytes. Leave the "
        "header out. To have a client give up part of the way, use disconnect_after= in memory."
    )


def encode_multipart(
    data: FormInput | None, files: FilesInput | None, boundary: str | None = None
) -> tuple[bytes, str]:
    """Return a multipart/form-data body (RFC 7578), and its boundary."""
    boundary = boundary or os.urandom(16).hex()
    parts = [
        (_disposition(name), to_bytes(value, "A form value"))
        for name, value in form_pairs(data or (), "data")
    ]
    for name, given in pairs_of(files or (), "files"):
        uploads = given if type(given) is list else [given]
        if len(uploads) > 1 and isinstance(uploads[0], str) and not isinstance(uploads[1], str):
            raise TypeError(
                f"files[{name!r}] is a list, which means several uploads. For one with a name, "
                "use a tuple: (filename, content)."
            )
        parts += [_file_part(name, each) for each in uploads]
    delimiter = f"--{boundary}".encode()
    if any(b"\r\n" + delimiter in b"\r\n" + content for _, content in parts):
        raise ValueError(f"The multipart boundary {boundary!r} occurs in a part. Choose another.")
    pieces = [b"%b\r\n%b\r\n\r\n%b\r\n" % (delimiter, head, body) for head, body in parts]
    return b"".join((*pieces, delimiter, b"--\r\n")), boundary


def _disposition(name: object) -> bytes:
    return b'Content-Disposition: form-data; name="%b"' % _escaped(name)


def _escaped(name: object) -> bytes:
    raw = name if isinstance(name, bytes) else str(name).encode()
    return raw.decode("latin-1").translate(_NAME_ESCAPES).encode("latin-1")


def _as_sent(value: Any) -> Any:
    """Text in a part's header is UTF-8, like its filename. Bytes stay as they are."""
    if isinstance(value, list | tuple):
        return [*map(_as_sent, value)]
    return value.encode() if isinstance(value, str) else value


def _file_part(name: str, upload: Any) -> tuple[bytes, bytes]:
    import mimetypes

    what = f"files[{name!r}]"
    content_type = headers = None
    if not isinstance(upload, tuple):
        content, path = upload, getattr(upload, "name", None)
        filename = os.path.basename(path) if isinstance(path, str) else name
    elif len(upload) in (2, 3, 4) and isinstance(upload[0], str | None):
        filename, content, content_type, headers = (*upload, None, None)[:4]
    elif len(upload) in (2, 3) and hasattr(upload[0], "read") and isinstance(upload[1], str):
        content, filename, content_type = (*upload, None)[:3]  # Flask's order
    else:
        raise TypeError(
            f"{what} must be (filename, content), perhaps with a content type and then headers, "
            f"not {upload!r}."
        )
    if isinstance(content, os.PathLike):
        with open(content, "rb") as file:
            content = file.read()
    elif hasattr(content, "read"):
        content = content.read()
    fields, named = checked_fields(
        [(n, _as_sent(v)) for n, v in pairs_of(headers or (), "headers")]
    )
    head = _disposition(name)
    if filename is not None:
        head += b'; filename="%b"' % _escaped(filename)
        guess, compression = mimetypes.guess_type(os.fsdecode(filename))
        content_type = content_type or (None if compression else guess)
        content_type = content_type or "application/octet-stream"
    if "content-disposition" in named:
        raise ValueError(f"The Content-Disposition of {what} comes from its name and filename.")
    if content_type and "content-type" not in named:
        fields.insert(0, ("Content-Type", checked_value("Content-Type", _as_sent(content_type))))
    head += "".join(f"\r\n{field}: {value}" for field, value in fields).encode("latin-1")
    return head, to_bytes(content, f"The content of {what}, if it is no file or Path,")
