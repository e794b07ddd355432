"""Undo gzip and deflate, in pieces of bounded size however well the data compresses."""

import zlib
from collections.abc import Iterable
from typing import Protocol

from asynctest_kit.http.errors import BrokenResponse
from asynctest_kit.http.headers import Field

_PIECE = 256 * 1024
_CODINGS = ("gzip", "x-gzip", "deflate")


class Readable(Protocol):
    """A response body."""

    async def read(self) -> bytes:
        """Return the next piece, or b"" at the end. Cancelling it loses nothing."""


def decoded(source: Readable, fields: Iterable[Field]) -> Readable:
    """Return `source` without its Content-Encoding. With an unknown coding, it stays as it is."""
    declared = ",".join(value for name, value in fields if name.lower() == "content-encoding")
    codings = [each for each in declared.lower().replace(",", " ").split() if each != "identity"]
    if all(coding in _CODINGS for coding in codings):
        for coding in reversed(codings):
            source = _Inflater(source, coding)
    return source


class _Inflater:
    """A body that is decompressed as it is read."""

    def __init__(self, source: Readable, coding: str) -> None:
        self._source = source
        self._coding = coding
        self._input = b""
        self._member: zlib._Decompress | None = None

    async def read(self) -> bytes:
        while True:
            try:
                if piece := self._inflate():
                    return piece
            except zlib.error as error:
                raise self._broken(str(error)) from None
            if chunk := await self._source.read():
                self._input += chunk
            elif self._input or self._member is not None:
                raise self._broken("it is cut short")
            else:
                return b""

    def _inflate(self) -> bytes:
        # A gzip body may be several members, one after another.
        while self._member is not None or len(self._input) >= 2:
            member = self._member = self._member or zlib.decompressobj(self._window_bits())
            piece = member.decompress(self._input, _PIECE)
            self._input = member.unused_data if member.eof else member.unconsumed_tail
            if member.eof:
                self._member = None
            if piece or not member.eof:
                return piece
        return b""

    def _window_bits(self) -> int:
        if self._coding != "deflate":
            return 16 + zlib.MAX_WBITS
        # Some servers leave out the zlib wrapper (RFC 1950) that "deflate" calls for.
        wrapped = self._input[0] & 0x0F == 8 and int.from_bytes(self._input[:2]) % 31 == 0
        return zlib.MAX_WBITS if wrapped else -zlib.MAX_WBITS

    def _broken(self, why: str) -> BrokenResponse:
        return BrokenResponse(
            f"the body is not the {self._coding} that its Content-Encoding says: {why}. "
            "Pass decompress=False to get it as it was sent."
        )
