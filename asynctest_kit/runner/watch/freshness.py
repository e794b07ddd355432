"""Tell installed code from the project's, and current code from stale."""

import functools
import importlib.util
import os
import sys

Stamp = tuple[int, int, int, int]

_PACKAGE_FOLDERS = ("site-packages", "dist-packages")
KIT_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))
_NEVER_PROJECT = tuple(
    os.path.join(folder, "")
    for folder in (
        os.path.dirname(os.__file__),
        os.path.join(sys.base_exec_prefix, "DLLs"),
        KIT_FOLDER,
    )
)


def stamp(path: str) -> Stamp | None:
    """Return a value that differs after any write to the file, or None if there is no file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


def is_installed(path: str) -> bool:
    """Tell whether a module's file belongs to Python, to the kit or to an installed package."""
    return _is_installed_folder(os.path.dirname(path))


@functools.cache
def _is_installed_folder(folder: str) -> bool:
    parts = folder.split(os.sep)
    return os.path.join(folder, "").startswith(_NEVER_PROJECT) or any(
        name in parts for name in (*_PACKAGE_FOLDERS, "lib-dynload")
    )


def package_folders() -> list[str]:
    """Return the folders on the import path that packages are installed into."""
    return [folder for folder in sys.path if os.path.basename(folder) in _PACKAGE_FOLDERS]


def drop_bytecode(source: str, only_if_older: bool = False) -> None:
    """Delete a file's .pyc, which takes two saves of one size in one second for the same file."""
    if source.endswith(".py"):
        for optimization in ("", 1, 2):
            cached = importlib.util.cache_from_source(source, optimization=optimization)
            try:
                if not only_if_older or os.stat(cached).st_mtime_ns <= os.stat(source).st_ctime_ns:
                    os.unlink(cached)
            except OSError:
                pass
