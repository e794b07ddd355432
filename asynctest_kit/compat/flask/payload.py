"""The body of a request: a stream, or a form with uploads, and the headers that describe it."""

import io
import mimetypes
from collections.abc import Iterator, Mapping
from typing import IO, Any
from urllib.parse import urlencode

from werkzeug.datastructures import CallbackDict, FileMultiDict, FileStorage, Headers, MultiDict
from werkzeug.http import dump_options_header, parse_options_header
from werkzeug.utils import get_content_type

from asynctest_kit.http.bodies import encode_multipart, to_bytes

_MULTIPART = "multipart/form-data"
_URLENCODED = "application/x-www-form-urlencoded"
# The marks that Flask's `url_for` doesn't escape either, so that URLs compare equal.
_LEFT_BARE = "!$'()*,/:;?@"


class Payload:
    """The part of `EnvironBuilder` that holds the body. `input_stream` wins over the form."""

    def __init__(self, headers: Any, input_stream: IO[bytes] | None) -> None:
        self.headers = Headers(headers)
        self.input_stream = input_stream
        self.form: MultiDict[str, Any] = MultiDict()
        self.files = FileMultiDict()
        self.closed = False

    @property
    def content_type(self) -> str | None:
        """The Content-Type header, or else what the form calls for."""
        implied = _MULTIPART if self.files else _URLENCODED if self.form else None
        return self.headers.get("Content-Type", implied if self.input_stream is None else None)

    @content_type.setter
    def content_type(self, value: str | None) -> None:
        self._put_header("Content-Type", value)

    @property
    def content_length(self) -> int | None:
        """The Content-Length header. The length of a body replaces it in the environ."""
        return self.headers.get("Content-Length", type=int)

    @content_length.setter
    def content_length(self, value: int | None) -> None:
        self._put_header("Content-Length", value)

    @property
    def mimetype(self) -> str | None:
        """The content type without its parameters."""
        return parse_options_header(self.content_type)[0] or None

    @mimetype.setter
    def mimetype(self, value: str) -> None:
        self.content_type = get_content_type(value, "utf-8")

    @property
    def mimetype_params(self) -> dict[str, str]:
        """The content type's parameters. Changing them changes the header."""

        def write_back(parameters: Mapping[str, str]) -> None:
            self.content_type = dump_options_header(self.mimetype, parameters)

        return CallbackDict(parse_options_header(self.content_type)[1], write_back)

    def close(self) -> None:
        """Close the uploaded files."""
        self.closed = True
        for _, upload in self.files.items(multi=True):
            if hasattr(upload, "close"):
                upload.close()

    def _put_header(self, name: str, value: object) -> None:
        self.headers.remove(name)
        if value is not None:
            self.headers.add(name, str(value))

    def _take_data(self, data: Any) -> None:
        if self.input_stream is not None:
            raise TypeError("A request has one body. Leave out input_stream=, or data= and json=.")
        if not hasattr(data, "items"):
            content = data.read() if hasattr(data, "read") else data
            what = "data, if it is no dict or file (use json= for a list),"
            self.input_stream = io.BytesIO(to_bytes(content, what))
            return
        for name, value in _each_value(data):
            if isinstance(value, dict):
                raise TypeError(f"data[{name!r}] is a dict, which a form can't hold. Use json=.")
            if isinstance(value, tuple):
                self.files.add_file(name, *value)
            elif hasattr(value, "read"):
                self.files.add_file(name, value)
            else:
                self.form.add(name, value)

    def _encode(self) -> tuple[IO[bytes], str | None, int | None]:
        """Return the body, with its type and length."""
        stream, content_type = self.input_stream, self.content_type
        if stream is None:
            if self.mimetype == _MULTIPART:
                fields = [(name, str(value)) for name, value in self.form.items(multi=True)]
                uploads = [(name, _part(each)) for name, each in self.files.items(multi=True)]
                content, boundary = encode_multipart(fields, uploads)
                content_type = f'{_MULTIPART}; boundary="{boundary}"'
            elif self.mimetype == _URLENCODED:
                content = encode_pairs(self.form).encode()
            else:
                return io.BytesIO(), content_type, self.content_length
            stream = io.BytesIO(content)
        start = stream.tell()
        stream.seek(0, io.SEEK_END)
        length = stream.tell() - start
        stream.seek(start)
        return stream, content_type, length


def encode_pairs(values: "MultiDict[str, Any]") -> str:
    """Return a query string or a form's body. A value of None is left out."""
    pairs = [pair for pair in values.items(multi=True) if pair[1] is not None]
    return urlencode(pairs, safe=_LEFT_BARE)


def _each_value(data: Any) -> Iterator[tuple[str, Any]]:
    for name, given in data.lists() if isinstance(data, MultiDict) else data.items():
        for value in given if isinstance(given, list) else [given]:
            yield name, value


def _part(upload: FileStorage) -> tuple[str | None, Any, str | None, list[tuple[str, str]]]:
    own = ("content-type", "content-disposition")
    others = [(name, value) for name, value in upload.headers if name.lower() not in own]
    content_type = upload.content_type or mimetypes.guess_type(upload.filename or "")[0]
    return upload.filename, upload.stream, content_type, others
