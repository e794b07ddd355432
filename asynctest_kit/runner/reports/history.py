"""The cache of earlier runs: their failures, and the times of slow tests.

The cache is disposable. If it cannot be read it is empty; if it cannot be written it is not kept.
"""

import os
from collections.abc import Sequence

from asynctest_kit.runner.core.ids import scopes_of_test
from asynctest_kit.runner.core.records import FAILING, Listener, Record
from asynctest_kit.runner.reports.atomic import write_atomically

CACHE_FOLDER = ".asynctest_kit_cache"
_VERSION = 1
_SLOW_SECONDS = 0.1


class History(Listener):
    """The cache in the current folder, brought up to date by a run."""

    def __init__(self, keep_times: bool = False) -> None:
        self._folder = os.path.abspath(CACHE_FOLDER)
        self._path = os.path.join(self._folder, "history.json")
        self._keep_times = keep_times
        self._stored = self._read()
        #: Earlier failures that this run has not tried again.
        self.failed = set(self._stored[0])
        self.seconds = dict(self._stored[1])
        self._failed_now: set[str] = set()

    def _read(self) -> tuple[set[str], dict[str, float]]:
        if os.path.isfile(self._path):
            import json

            try:
                with open(self._path, "rb") as file:
                    stored = json.load(file)
                if stored["version"] == _VERSION and isinstance(stored["failed"], list):
                    seconds = {name: float(time) for name, time in stored["seconds"].items()}
                    return set(map(str, stored["failed"])), seconds
            except Exception:  # whatever is wrong with it, the tests must still run
                pass
        return set(), {}

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        status = record.status
        if status in FAILING:
            self._failed_now.add(record.subject.scope)
        if self.failed and status != "interrupted":
            self.failed.difference_update(
                scopes_of_test(record.subject.scope, record.subject.owner)
            )
        if self._keep_times:
            self.seconds.pop(record.subject.id, None)
            if record.seconds >= _SLOW_SECONDS:
                self.seconds[record.subject.id] = round(record.seconds, 1)

    def save(self) -> None:
        """Store the changes, if there are any."""
        self.failed |= self._failed_now
        if (self.failed, self.seconds) == self._stored:
            return
        import json

        content = {"version": _VERSION, "failed": sorted(self.failed), "seconds": self.seconds}
        try:
            write_atomically(os.path.join(self._folder, ".gitignore"), b"*\n")
            write_atomically(self._path, json.dumps(content).encode())
        except OSError:
            pass
