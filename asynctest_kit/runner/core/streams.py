"""Standard output and error, made safe from closed pipes, ASCII locales and the tests."""

import io
import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Self, TextIO

_NAMES = {1: "stdout", 2: "stderr"}
_ERASE_LINE = b"\r\x1b[K"


def discard_output(descriptor: int) -> None:
    """Point a file descriptor at the null device."""
    null = os.open(os.devnull, os.O_RDWR)
    if null != descriptor:
        os.dup2(null, descriptor, inheritable=descriptor <= 2)
        os.close(null)


class _Screen:
    """The state of the terminal's last line, so that output and the progress line never mix."""

    shows_progress = False
    mid_line = False


class TolerantFile(io.FileIO):
    """A file that drops what is written once its reader has gone."""

    def __init__(self, descriptor: int, screen: _Screen | None = None) -> None:
        super().__init__(descriptor, "w", closefd=False)
        self._screen = screen if self.isatty() else None

    def write(self, data: Any) -> int:
        try:
            if self._screen and data:
                if self._screen.shows_progress:
                    self._screen.shows_progress = False
                    super().write(_ERASE_LINE)
                self._screen.mid_line = bytes(data[-1:]) != b"\n"
            return super().write(data)
        except BrokenPipeError:
            discard_output(self.fileno())
            return len(data)


class StaysOpen:
    """A mixin for a stream that a test cannot close, because the tests after it need it."""

    def close(self) -> None:
        """Do nothing."""


class _Buffer(StaysOpen, io.BufferedWriter):
    """The buffer of a standard stream."""


class _Text(StaysOpen, io.TextIOWrapper):
    """A standard stream."""

    mode = "w"


class StandardStreams:
    """The runner's output. Inside its `with` block, no test can make it lose the report."""

    def __init__(self) -> None:
        self._screen = _Screen()
        self._copies: dict[int, int] = {}
        self._originals: dict[str, TextIO] = {}
        self._report: TextIO = sys.stderr

    def __enter__(self) -> Self:
        self.repair()
        for descriptor, name in _NAMES.items():
            stream = getattr(sys, name)
            if stream is None or stream is not getattr(sys, f"__{name}__"):
                continue  # the caller has redirected it
            self._copies[descriptor] = os.dup(descriptor)
            if not stream.encoding.lower().startswith("utf"):
                stream.reconfigure(errors="backslashreplace")
            if os.name == "posix":  # a Windows console is not written to as a file
                self._originals[name] = stream
                setattr(sys, name, self._copy_of(stream, descriptor))
                if descriptor == 2:
                    self._report = self._copy_of(stream, self._copies[2])
        return self

    def _copy_of(self, stream: Any, descriptor: int) -> TextIO:
        file = TolerantFile(descriptor, self._screen)
        file.name = stream.name
        buffer: Any = file if stream.write_through else _Buffer(file)
        return _Text(
            buffer,
            stream.encoding,
            stream.errors,
            line_buffering=stream.line_buffering,
            write_through=stream.write_through,
        )

    def __exit__(self, *exc_info: object) -> None:
        self.repair()
        for name, stream in self._originals.items():
            setattr(sys, name, stream)
        self._report = sys.stderr
        for descriptor, copy in self._copies.items():
            os.dup2(copy, descriptor)
            os.close(copy)
            try:
                getattr(sys, _NAMES[descriptor]).flush()
            except (OSError, ValueError):
                discard_output(descriptor)  # or the interpreter would exit with status 120
        self._copies.clear()

    def repair(self) -> None:
        """Reopen a standard descriptor that a test closed, and flush what the test wrote."""
        for descriptor, copy in self._copies.items():
            try:
                os.get_inheritable(descriptor)
            except OSError:
                os.dup2(copy, descriptor)
        for stream in (sys.stdout, sys.stderr):
            try:
                stream.flush()
            except (AttributeError, OSError, ValueError):
                pass

    @property
    def is_terminal(self) -> bool:
        """Whether the report goes to a terminal that understands escape codes."""
        capable = os.name == "posix" or "WT_SESSION" in os.environ
        on_terminal = self._report is not None and self._report.isatty()
        return capable and on_terminal and os.environ.get("TERM") != "dumb"

    def report(self, text: str) -> None:
        """Write to the standard error that the run started with."""
        try:
            self._report.write(text)
            self._report.flush()
        except UnicodeEncodeError:
            self.report(text.encode("ascii", "backslashreplace").decode())
        except (AttributeError, OSError, ValueError):
            pass

    def erase_progress(self) -> None:
        """Clear the terminal's last line, where a stopped process may have left its progress."""
        if self.is_terminal:
            self.report(_ERASE_LINE.decode())

    def relay(self, output: Sequence[bytes]) -> None:
        """Write what a worker wrote: its standard output, if that was kept apart, then error."""
        for data, stream in zip(reversed(output), (sys.stderr, sys.stdout), strict=False):
            if data and hasattr(stream, "buffer"):
                with suppress(OSError):  # a full disk must not cost the results too
                    stream.flush()
                    stream.buffer.write(data)
                    stream.flush()
            elif data and stream:
                stream.write(data.decode(errors="backslashreplace"))

    def show_progress(self, text: str) -> None:
        """Show one line that the next output, whoever writes it, replaces."""
        try:
            width = os.get_terminal_size(self._report.fileno()).columns or 80
        except OSError:
            width = 80
        if 2 in self._copies and "stderr" in self._originals:
            start = "\n" if self._screen.mid_line else ""
            # With wrapping off, wide characters cannot spill onto a line that is never erased.
            self.report(f"{start}\x1b[?7l{text[: width - 1]}\x1b[?7h")
            self._screen.shows_progress, self._screen.mid_line = True, False
