"""The inside of one run of the watcher: what it selects, and the notes it leaves behind."""

import functools
import json
import os
import sys
from collections.abc import Collection
from typing import Any

from asynctest_kit.runner.discovery import importable_names
from asynctest_kit.runner.items import Item
from asynctest_kit.runner.selection import has_failed
from asynctest_kit.runner.watch.freshness import drop_bytecode, is_installed
from asynctest_kit.runner.watch.observer import ImportObserver

_real_path = functools.cache(os.path.realpath)


class Rerun(ImportObserver):
    """Made before any of the project's code runs, from the supervisor's `brief`."""

    def __init__(self, brief: dict[str, Any]) -> None:
        self.brief = brief
        self._notes = os.open(brief["notes"], os.O_WRONLY | os.O_APPEND)
        self._write, self._encode = os.write, json.JSONEncoder().encode  # tests may patch them
        self._environment = dict(os.environ)
        self._installed: list[str] = []
        self._imported_before = set(sys.modules)
        sys.meta_path.insert(0, self)

    def _note(self, kind: str, data: object) -> None:
        self._write(self._notes, f"{self._encode([kind, data])}\n".encode())

    def found(self, name: str, file: str) -> None:
        if not is_installed(file):
            drop_bytecode(file, only_if_older=True)
            self._note("project_file", _real_path(file))
        elif self.brief["learn"] and os.environ.copy() == self._environment:
            # Otherwise the module may be meant to see variables that the project has set.
            self._installed.append(name)

    def _note_installed(self) -> None:
        self._note("installed", [name for name in self._installed if name in sys.modules])
        self._installed.clear()

    def loaded(self) -> None:
        """The tests have been imported. Give up if warm imports may have changed what they got."""
        variables = {name for name, _ in self._environment.items() ^ os.environ.items()}
        folders = (os.path.abspath(entry) for entry in sys.path)
        own = [folder for folder in folders if not is_installed(os.path.join(folder, ""))]
        names = {name for folder in own for name in importable_names(folder)}
        self._note("project", {"variables": sorted(variables), "names": sorted(names)})
        if expected := self.brief["expected"]:
            if variables - set(expected["variables"]):
                self._give_up("The project sets new environment variables")
            if hidden := names.difference(expected["names"]) & self._imported_before:
                self._give_up(f"The project's {min(hidden)} has the name of a warm module")
        self._note_installed()

    def _give_up(self, reason: str) -> None:
        self._note("needs_cold_start", reason)
        sys.exit()

    def reported(self, is_complete: bool) -> None:
        """The run is over. `is_complete` says that every selected test had its turn."""
        self._note_installed()
        self._note("reported", is_complete)

    @property
    def is_superseded(self) -> bool:
        """Whether a save has ended this run, so that nobody wants its summary."""
        return not os.path.exists(self.brief["notes"])

    def focus(self, items: list[Item], failed: Collection[str]) -> tuple[list[Item], str]:
        """Put the last failures first, then the tests that the changes may affect."""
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
            return first + rest, f"Running all the tests{order}{reason}."
        rest = [item for item in rest if (file := _file_of(item)) is None or file in affected]
        modules = sorted({os.path.relpath(file) for item in rest if (file := _file_of(item))})
        where = ", ".join(modules) if 0 < len(modules) <= 3 else _count(len(modules), "module")
        parts = [failures] * bool(first)
        parts += [f"{_count(len(rest), 'affected test')} in {where}"] * bool(rest)
        left_out = len(items) - len(first) - len(rest)
        ending = f"; {left_out} not selected." if left_out else "."
        return first + rest, f"Running {', then '.join(parts)}{ending}"

    def _affected(self, files: set[str | None]) -> tuple[set[str] | None, str]:
        """Return the files whose tests must run, or None and a reason if all must."""
        if self.brief["affected"] is None:
            return None, ""
        script = getattr(sys.modules["__main__"], "__file__", None)
        for changed, importers in self.brief["affected"].items():
            if script and _real_path(script) in importers:
                return None, ""
            if files.isdisjoint(importers):
                return None, f": no test is seen to import {os.path.relpath(changed)}"
        return {file for files in self.brief["affected"].values() for file in files}, ""


def _file_of(item: Item) -> str | None:
    """Return the project file that a test comes from, or None if that cannot be told."""
    module = sys.modules.get(type(item.test).__module__)
    file = item.source or getattr(module, "__file__", None)
    return _real_path(file) if file and not is_installed(file) else None


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
