"""The one private name of Tornado's that this layer needs. test_tornado_case.py relies on it."""

from collections.abc import Callable
from typing import Any

Report = Callable[[Exception], object]


def watch_callbacks(io_loop: Any, report: Report) -> Callable[[], object]:
    """Have `io_loop` report the errors of its callbacks, until the returned function is called.

    An IOLoop only logs them, and a suite may have turned logging off.
    """
    run_callback = io_loop._run_callback
    io_loop._run_callback = lambda callback: run_callback(_Watched(callback, report))
    return lambda: vars(io_loop).pop("_run_callback", None)


class _Watched:
    """A callback whose errors are reported before Tornado logs them."""

    __slots__ = ("_callback", "_report")

    def __init__(self, callback: Callable[[], object], report: Report) -> None:
        self._callback = callback
        self._report = report

    def __repr__(self) -> str:
        return repr(self._callback)  # Tornado's log message shows it

    def __call__(self) -> object:
        try:
            return self._callback()
        except Exception as error:
            self._report(error)
            raise
