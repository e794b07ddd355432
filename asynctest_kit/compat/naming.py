"""Names for the functions that the peers' clients have one of for each HTTP method."""

from collections.abc import Callable
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])


def named(function: Function, qualified_name: str, doc: str) -> Function:
    """Make `function` show in `help()` and in errors under this name."""
    function.__qualname__, function.__doc__ = qualified_name, doc
    function.__name__ = qualified_name.rpartition(".")[2]
    return function
