"""Say in one line what an exception was, for reports that show no traceback."""

from typing import Any
from unittest import SkipTest


def summarise(error: object) -> tuple[str, str]:
    """Return the name of the exception's class, and a line that begins with that name."""
    cls = type(error)
    home = "" if cls.__module__ in ("builtins", "__main__") else f"{cls.__module__}."
    name = home + cls.__qualname__
    try:
        text = str(error).strip().partition("\n")[0]
    except BaseException:  # a broken __str__ must not cost the report
        text = "<exception str() failed>"
    line = f"{name}: {text}" if text else name
    first = error
    while isinstance(first, BaseExceptionGroup):
        first = first.exceptions[0]
    return name, line if first is error else f"{line}, first {summarise(first)[1]}"


class FirstError:
    """A handler for testtools' addOnException. It keeps the summary of a test's first error.

    testtools gives a result only the text of a test's details, wrapped in an exception of its own.
    """

    summary: tuple[str, str] | None = None

    def __call__(self, exc_info: Any) -> None:
        if self.summary is None and not isinstance(exc_info[1], SkipTest):
            self.summary = summarise(exc_info[1])
