"""Tell installed code from the project's own."""

import functools
import os
import sys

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
