"""The inside of one watched run: what it selects, and the notes that it leaves for the watcher."""

import functools
import os
import sys
from collections.abc import Collection
from typing import Any

from asynctest_kit.runner.collect.discovery import importable_names
from asynctest_kit.runner.collect.items import Item
from asynctest_kit.runner.collect.selection import Focus, has_failed
from asynctest_kit.runner.core.installed import is_installed
from asynctest_kit.runner.processes import messages
from asynctest_kit.runner.watch.freshness import drop_bytecode
from asynctest_kit.runner.watch.import_observer import ImportObserver

_real_path = functools.cache(os.path.realpath)


class WatchedRun(ImportObserver, Focus):
    """The watcher's part in a run. It is made before any of the project's code runs."""

    def __init__(self, config: dict[str, Any]) -> None:
        self.config = self._config = config
        self._notes = os.open(config["notes"], os.O_WRONLY | os.O_APPEND)
        self._write = os.write  # tests may patch it
        self._environment = dict(os.environ)
        self._installed: list[str] = []
        self._imported_before = set(sys.modules)
        sys.meta_path.insert(0, self)

    def _note(self, kind: str, data: object) -> None:
        self._write(self._notes, messages.encode(kind, data))

    def found(self, name: str, file: str) -> None:
        if not is_installed(file):
            drop_bytecode(file, only_if_older=True)
            self._note("project_file", _real_path(file))
        elif self._config["learn"] and os.environ.copy() == self._environment:
            # Otherwise the module may be meant to see variables that the project has set.
            self._installed.append(name)

    def _note_installed(self) -> None:
        self._note("installed", [name for name in self._installed if name in sys.modules])
        self._installed.clear()

    def _check_imports(self) -> None:
        """Give up if warm imports may have changed what the tests imported."""
        variables = {name for name, _ in self._environment.items() ^ os.environ.items()}
        folders = (os.path.abspath(entry) for entry in sys.path)
        own = [folder for folder in folders if not is_installed(os.path.join(folder, ""))]
        names = {name for folder in own for name in importable_names(folder)}
        self._note("project", {"variables": sorted(variables), "names": sorted(names)})
        if expected := self._config["expected"]:
            if variables - set(expected["variables"]):
                self._give_up("The project sets new environment variables")
            if hidden := names.difference(expected["names"]) & self._imported_before:
                self._give_up(f"The project's {min(hidden)} has the name of a warm module")
        self._note_installed()

    def _give_up(self, reason: str) -> None:
        self._note("needs_cold_start", reason)
        sys.exit()

    def reported(self, is_complete: bool) -> None:
        self._note_installed()
        self._note("reported", is_complete)

    def is_superseded(self) -> bool:
        return not os.path.exists(self._config["notes"])

    def narrow(self, items: list[Item], failed: Collection[str]) -> tuple[list[Item], list[str]]:
        """Put the last failures first, then the tests that the changes may affect."""
        self._check_imports()
        first: list[Item] = []
        rest: list[Item] = []
        for item in items:
            (first if item.is_load_problem or has_failed(item, failed) else rest).append(item)
        failures = _count(len(first), "earlier failure")
        if any(item.is_load_problem for item in first):
            failures = "what failed"
        affected, reason = self._affected({_file_of(item) for item in items})
        if affected is None:
            order = f", {failures} first" if first else ""
            return first + rest, [f"Running all the tests{order}{reason}."]
        rest = [item for item in rest if (file := _file_of(item)) is None or file in affected]
        modules = sorted({os.path.relpath(file) for item in rest if (file := _file_of(item))})
        where = ", ".join(modules) if 0 < len(modules) <= 3 else _count(len(modules), "module")
        parts = [failures] * bool(first)
        parts += [f"{_count(len(rest), 'affected test')} in {where}"] * bool(rest)
        left_out = len(items) - len(first) - len(rest)
        ending = f"; {left_out} not selected." if left_out else "."
        return first + rest, [f"Running {', then '.join(parts)}{ending}"]

    def _affected(self, files: set[str | None]) -> tuple[set[str] | None, str]:
        """Return the files whose tests must run, or None and a reason if all must."""
        if self._config["affected"] is None:
            return None, ""
        script = getattr(sys.modules["__main__"], "__file__", None)
        for changed, importers in self._config["affected"].items():
            if script and _real_path(script) in importers:
                return None, ""
            if files.isdisjoint(importers):
                return None, f": no test is seen to import {os.path.relpath(changed)}"
        return {file for files in self._config["affected"].values() for file in files}, ""


def _file_of(item: Item) -> str | None:
    """Return the project file that a test comes from, or None if that cannot be told."""
    module = sys.modules.get(type(item.test).__module__)
    file = item.source or getattr(module, "__file__", None)
    return _real_path(file) if file and not is_installed(file) else None


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
