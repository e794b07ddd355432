"""Find test files, and the module name under which each can be imported."""

import codecs
import importlib.util
import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from types import ModuleType

_NEVER_SOURCE = {"__pycache__", "node_modules", "site-packages", "dist-packages"}
_BUILD_OUTPUT = {"build", "dist", "htmlcov"}


def is_package(folder: str) -> bool:
    """Tell whether the folder has an `__init__.py`."""
    return os.path.isfile(os.path.join(folder, "__init__.py"))


def is_project_folder(folder: str) -> bool:
    """Tell a folder of the project's own from environments, caches and build output."""
    name = os.path.basename(folder)
    if name.startswith(".") or name.endswith(".egg-info") or name in _NEVER_SOURCE:
        return False
    if name in _BUILD_OUTPUT and not is_package(folder):
        return False
    return not any(os.path.exists(os.path.join(folder, m)) for m in ("pyvenv.cfg", "conda-meta"))


def entries(folder: str) -> list[os.DirEntry[str]]:
    """Return a folder's visible files and project folders, by name."""
    with os.scandir(folder) as found:
        visible = [entry for entry in found if not entry.name.startswith(".")]
    kept = [entry for entry in visible if not entry.is_dir() or is_project_folder(entry.path)]
    return sorted(kept, key=lambda entry: entry.name)


def walk(folder: str, seen: set[str]) -> Iterator[os.DirEntry[str]]:
    """Yield the project's files below a folder. Each folder that can be read goes into `seen`."""
    with suppress(OSError):
        found = [] if folder in seen else entries(folder)
        seen.add(folder)
        for entry in found:
            yield from walk(os.path.realpath(entry), seen) if entry.is_dir() else [entry]


def python_files(folder: str) -> list[str]:
    """Return the project's Python files below a folder, as paths from the current folder."""
    return [os.path.relpath(entry) for entry in walk(folder, set()) if entry.name.endswith(".py")]


def importable_names(folder: str) -> set[str]:
    """Return the modules and packages in a folder."""
    try:
        names = os.listdir(folder)
    except OSError:
        return set()
    found = (n for n in names if n.endswith(".py") or is_package(os.path.join(folder, n)))
    return {name.removesuffix(".py") for name in found}


def add_import_root(folder: str) -> None:
    """Let modules in the folder be imported."""
    if folder not in sys.path:
        sys.path.insert(0, folder)


def imports_from_above(folder: str) -> bool:
    """Tell whether a relative import in the folder would fail if module names began inside it."""
    for entry in walk(os.path.realpath(folder), set()):
        depth = os.path.relpath(entry, os.path.realpath(folder)).count(os.sep)
        if entry.name.endswith(".py") and (depth or entry.name != "__init__.py"):
            with suppress(OSError), open(entry, "rb") as file:
                if re.search(
                    rb"(?m)^[ \t]*from\s*\.{%d}[\w. ]*\bimport\b" % (depth + 1), file.read()
                ):
                    return True
    return False


def module_name(path: str, top: str, start: str | None) -> str | None:
    """Return a name that imports this file or package, or None if every name is taken.

    A file in a package is named from the outermost package. Any other file is named from `top`,
    so that two folders may both hold a test_api.py, and can import the files beside it.
    With a `start` folder, whatever unittest would find from there is named from `top`, as there.
    """
    root = folder = os.path.dirname(path)
    while (
        is_package(root) and os.path.basename(root).isidentifier() and not (start and root == top)
    ):
        root = os.path.dirname(root)
    in_package = root != folder or os.path.isdir(path)
    from_top = bool(start and in_package and _is_within(start, root) and _is_within(root, top))
    add_import_root(root)
    for base in (root, top) if in_package and not from_top else (top, root):
        if path != base and _is_within(path, base):
            parts = os.path.relpath(path, base).removesuffix(".py").split(os.sep)
            if not any("." in part for part in parts) and _leads_to(parts[0], base):
                return ".".join(parts)
    return None


def _is_within(path: str, folder: str) -> bool:
    return os.path.join(path, "").startswith(os.path.join(folder, ""))


def _leads_to(name: str, folder: str) -> bool:
    """Tell whether importing the top-level `name` finds the one in this folder."""
    try:
        spec = importlib.util.find_spec(name)
    except (ImportError, ValueError):
        return False
    places = [spec.origin or "", *(spec.submodule_search_locations or ())] if spec else []
    wanted = {os.path.realpath(os.path.join(folder, name + suffix)) for suffix in ("", ".py")}
    return any(os.path.realpath(place) in wanted for place in places if place)


def shadowed_file(name: str) -> tuple[str | None, str]:
    """Find the file for a dotted name whose folder an installed package hides, as `test` is."""
    parts = re.split("[.:]+", name)
    if os.path.isdir(parts[0]) and not _leads_to(parts[0], os.getcwd()):
        for end in range(2, len(parts) + 1):
            if os.path.isfile(file := os.path.join(*parts[:end]) + ".py"):
                return os.path.abspath(file), "".join(re.split("[.:]+", name, maxsplit=end)[end:])
    return None, name


def explain_encoding(error: BaseException, path: str) -> None:
    """Add the cause to the error for a UTF-16 file, of which Python only sees the NUL bytes."""
    with suppress(OSError), open(path, "rb") as file:
        if file.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            error.add_note(f"{path} is UTF-16, which Python cannot read. Save it as UTF-8.")


def fallback_name(path: str, top: str) -> str:
    """Return a module name for a file that has no importable one."""
    relative = path.removeprefix(os.path.join(top, "")).removesuffix(".py")
    name = "".join(letter if letter.isalnum() else "_" for letter in relative)
    while name in sys.modules and getattr(sys.modules[name], "__file__", None) != path:
        name += "_"
    return name


def import_file(name: str, path: str) -> ModuleType:
    """Import a file under a name that the import system would not find it by."""
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None  # its name ends in .py
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]  # or naming the file again would find half of its tests
            raise
    return sys.modules[name]
