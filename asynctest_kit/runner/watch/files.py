"""Find out which files have been saved.

The operating system's events only say when to look. What changed comes from comparing the files
with the last look, so every way of saving, and moving a whole folder, gives the same answer.
"""

import os
import threading
from collections.abc import Iterable
from fnmatch import fnmatch
from queue import Empty, Queue

import watchfiles

from asynctest_kit.runner.collect.discovery import walk
from asynctest_kit.runner.core.options import Options
from asynctest_kit.runner.watch.freshness import Stamp, stamp

_QUIET_MILLISECONDS = 25
_BY_PRODUCTS = ("*~", "#*#", "*.sw?", "*.tmp", "*.bak", "*.pyc", "*___jb_*___", "4913")


class WatchedFiles:
    """The project's Python files, every file under --watch-path, and single files added later."""

    def __init__(self, options: Options) -> None:
        named = [name.partition("::")[0] for name in options.names]
        places = [".", options.top, options.start, *named]
        found = [os.path.realpath(place) for place in places if place and os.path.exists(place)]
        self._roots = {place if os.path.isdir(place) else os.path.dirname(place) for place in found}
        extras = set(map(os.path.realpath, options.watch_paths))
        self._extra_folders = set(filter(os.path.isdir, extras))
        self._singles = frozenset(extras - self._extra_folders)
        self._ignored = options.watch_ignores
        self._own_output = {os.path.realpath(f"/dev/fd/{descriptor}") for descriptor in (1, 2)}
        if options.junit_xml:
            self._own_output.add(os.path.realpath(options.junit_xml))
        # Not a SimpleQueue, whose get() waits for ever if its timeout passes at the wrong moment.
        self._wake_ups: Queue[Exception | None] = Queue()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None
        self._folders: set[str] = set()
        self.stamps: dict[str, Stamp] = {}
        self._look()

    def add(self, paths: Iterable[str]) -> None:
        """Also watch these files, which a run imported from elsewhere."""
        if new := set(paths) - self.stamps.keys() - self._singles:
            self._singles |= new
            self.stamps |= {p: found for p in new if (found := stamp(p)) and self._counts(p)}
            self._wake_ups.put(None)

    def changes(self, timeout: float) -> set[str]:
        """Wait for up to `timeout` seconds, and return what was saved, made or deleted."""
        try:
            failure = self._wake_ups.get(timeout=timeout)
        except Empty:
            return set()
        if failure:
            raise failure
        return self.changes_so_far()

    def changes_so_far(self) -> set[str]:
        """Look now, without waiting for events that may still be on their way."""
        before = self.stamps
        self._look()
        return {path for path, _ in before.items() ^ self.stamps.items()}

    def close(self) -> None:
        """Stop watching."""
        self._stop.set()
        if self._thread:
            self._thread.join()

    def _counts(self, path: str) -> bool:
        if path in self._own_output:
            return False
        names = (os.path.basename(path), os.path.relpath(path)) if self._ignored else ()
        return not any(
            fnmatch(name, glob) or fnmatch(name, os.path.join(os.path.normpath(glob), "*"))
            for name in names
            for glob in self._ignored
        )

    def _look(self) -> None:
        folders: set[str] = set()
        extra = (entry for root in self._extra_folders for entry in walk(root, folders))
        files = [entry for entry in extra if not any(fnmatch(entry.name, g) for g in _BY_PRODUCTS)]
        files += [f for root in self._roots for f in walk(root, folders) if f.name.endswith(".py")]
        paths = {os.path.realpath(f) if f.is_symlink() else f.path for f in files} | self._singles
        self.stamps = {p: found for p in paths if self._counts(p) and (found := stamp(p))}
        # A file is watched through its folder, because saving by rename replaces the file.
        folders.update(filter(os.path.isdir, set(map(os.path.dirname, paths))))
        if folders != self._folders:
            self.close()
            self._folders, self._stop = folders, threading.Event()
            self._thread = threading.Thread(target=self._listen, daemon=True)
            self._thread.start()

    def _matters(self, change: object, path: str) -> bool:
        if path in self._own_output:
            return False
        return (
            path.endswith(".py")
            or path in self._singles
            or path in self._folders
            or any(path.startswith(os.path.join(root, "")) for root in self._extra_folders)
            or (os.path.isdir(path) and not path.endswith("__pycache__"))
        )

    def _listen(self) -> None:
        try:
            try:
                self._wake_on_events()
            except (OSError, RuntimeError, UnicodeError):
                # The system has no watches left, or a name that the watcher cannot pass on.
                while not self._stop.wait(0.3):
                    self._wake_ups.put(None)
        except Exception as error:
            self._wake_ups.put(error)

    def _wake_on_events(self) -> None:
        # Folder by folder, so that virtual environments use up none of the system's watches.
        batches = watchfiles.watch(
            *self._folders,
            watch_filter=self._matters,
            recursive=False,
            step=_QUIET_MILLISECONDS,
            debounce=500,
            rust_timeout=100,
            yield_on_timeout=True,
            stop_event=self._stop,
            ignore_permission_denied=True,
        )
        for index, batch in enumerate(batches):
            if batch or not index:  # the first look covers the time before the watches were set
                self._wake_ups.put(None)
