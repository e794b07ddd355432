"""Catch a test file that would get another folder's module in place of the one beside it.

A test outside a package imports its neighbours by their bare names, and a process has only one
module of each name. With a/solution.py and b/solution.py, the tests of b would test a's.
"""

import os
import sys

from asynctest_kit.runner.collect.discovery import importable_names, is_package


class ModuleClashes:
    """A check that knows the module names in each test folder that is not a package."""

    def __init__(self) -> None:
        self._offered: dict[str, set[str]] = {}

    def check(self, file: str) -> None:
        """Raise ImportError if the file, which is about to be imported, would be misled."""
        folder = os.path.dirname(file)
        if folder not in self._offered:
            self._offered[folder] = set() if is_package(folder) else importable_names(folder)
        for name in self._offered[folder] & sys.modules.keys():
            taken = getattr(sys.modules[name], "__file__", None) or ""
            home = os.path.dirname(taken.removesuffix(f"{os.sep}__init__.py"))
            if home != folder and home in self._offered and name in _imports(file):
                raise ImportError(
                    f"`import {name}` would give {os.path.relpath(taken)}, not the one in "
                    f"{os.path.relpath(folder)}. Run the two folders separately, rename one of "
                    f"the modules, or write `from . import {name}`."
                )


def _imports(file: str) -> set[str]:
    """Return the top-level names that the file imports."""
    import ast

    with open(file, "rb") as source:
        tree = ast.parse(source.read(), file)
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names.append(node.module)
    return {name.partition(".")[0] for name in names}
