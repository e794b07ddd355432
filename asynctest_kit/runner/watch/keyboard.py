"""Read the Enter key, and restore the terminal's settings."""

import os
import select
import sys


class Keyboard:
    """The watcher's standard input. Each run borrows the terminal, so breakpoint() works."""

    def __init__(self) -> None:
        self.is_terminal = os.isatty(0)
        self._is_open = True
        self._settings = None
        if self.is_terminal and sys.platform != "win32":
            import termios

            self._settings = termios.tcgetattr(0)

    def _is_ours(self) -> bool:
        """A background job that touches its terminal is suspended."""
        try:
            return not self.is_terminal or os.tcgetpgrp(0) == os.getpgrp()
        except OSError:
            return True

    def pressed_enter(self) -> bool:
        """Tell, without waiting, whether a line has been entered."""
        if sys.platform == "win32":
            import msvcrt

            return msvcrt.kbhit() and msvcrt.getwch() == "\r"
        try:
            if not (self._is_open and self._is_ours() and select.select([0], [], [], 0)[0]):
                return False
            typed = os.read(0, 4096)
        except OSError:
            typed = b""
        self._is_open = bool(typed) or self.is_terminal
        return b"\n" in typed

    def restore(self) -> None:
        """Undo what a run that was killed, in a debugger for example, did to the terminal."""
        if sys.platform != "win32" and self._settings and self._is_ours():
            import termios

            try:
                termios.tcsetattr(0, termios.TCSANOW, self._settings)
            except termios.error:
                pass  # the terminal has been closed
