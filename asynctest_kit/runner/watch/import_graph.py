"""A graph of which files import which, read from their source.

A name stands for every file whose path ends that way, whatever the import path is. That can
select a test too many, never one too few. Imports inside functions count, and so do dotted names
in strings, such as those given to mock.patch, import_module or a framework's settings.
"""

import ast
import os
import re
import warnings
from collections.abc import Iterator, Mapping

from asynctest_kit.runner.core.ids import scopes
from asynctest_kit.runner.watch.freshness import Stamp

_DOTTED_NAME = re.compile(r"(\w+(?:\.\w+)*)(?::[\w.]+)?")


class ImportGraph:
    """The imports of the watched files. Each file is parsed once for each save."""

    def __init__(self) -> None:
        self._parsed: dict[str, tuple[Stamp, set[str]]] = {}
        self._importers: dict[str, set[str]] = {}

    def update(self, stamps: Mapping[str, Stamp]) -> None:
        """Bring the graph up to date with these files."""
        for path, (known, names) in list(self._parsed.items()):
            if stamps.get(path) != known:
                del self._parsed[path]
                for name in names:
                    self._importers[name].discard(path)
        for path, current in stamps.items():
            if path.endswith(".py") and path not in self._parsed:
                names = {scope for name in _mentions(path) for scope in scopes(name)}
                self._parsed[path] = current, names
                for name in names:
                    self._importers.setdefault(name, set()).add(path)

    def affected_by(self, changed: str) -> set[str]:
        """Return the file, and those that import it, directly or not."""
        found, waiting = {changed}, [changed]
        while waiting:
            parts = _full_name(waiting.pop()).split(".")
            for start in range(len(parts)):
                new = self._importers.get(".".join(parts[start:]), set()) - found
                found |= new
                waiting += new
        return found


def _full_name(path: str) -> str:
    """Return the name that a file would have if the file system's root were on the path."""
    return path.removesuffix(".py").replace(os.sep, ".").removesuffix(".__init__")


def _mentions(path: str) -> Iterator[str]:
    package = os.path.dirname(path).split(os.sep)
    yield ".".join(package)  # its packages are imported before it
    try:
        with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
            tree = ast.parse(file.read())
    except (OSError, SyntaxError, ValueError, RecursionError, MemoryError):
        return  # the run will report it
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else []
            module = [*base, node.module] if node.module else base
            yield from (".".join([*module, alias.name]) for alias in node.names)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            match = _DOTTED_NAME.fullmatch(node.value)
            yield from [match[1]] if match else []
