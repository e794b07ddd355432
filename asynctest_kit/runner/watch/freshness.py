"""Notice that a file has changed, and remove the bytecode that its change made stale."""

import importlib.util
import os

Stamp = tuple[int, int, int, int]


def stamp(path: str) -> Stamp | None:
    """Return a value that differs after any write to the file, or None if there is no file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino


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
