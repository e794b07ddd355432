"""The pool's view of one worker: its process, its output and what it is doing."""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from queue import Queue
from typing import Any

from asynctest_kit.runner.core.records import Subject
from asynctest_kit.runner.parallel.schedule import Job
from asynctest_kit.runner.processes import messages
from asynctest_kit.runner.processes.children import Child, ChildConfig

Event = tuple["WorkerProcess", str, Any]
_STACK_DUMP_SECONDS = 1.0


def _share_a_destination() -> bool:
    try:
        return os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
    except (AttributeError, OSError, ValueError):
        return False


class WorkerProcess:
    """A worker that has been started. Its messages go to `events`, and the last is "closed"."""

    def __init__(
        self, config: ChildConfig, number: int, stem: str, hash_seed: str, events: Queue[Event]
    ) -> None:
        self.number = number
        # One file keeps the order of what a test wrote to both streams.
        names = ["err"] if _share_a_destination() else ["out", "err"]
        self._captures = [f"{stem}.{name}" for name in names]
        self._shown = [0] * len(names)
        self.fatal_imports = set(config["worker"]["fatal_imports"])
        own_seed = os.environ.get("PYTHONHASHSEED", "") in ("", "random")
        details = {"stdout": self._captures[0], "own_hash_seed": own_seed, "number": number}
        with open(self._captures[0], "ab"), open(self._captures[-1], "ab") as errors:
            self.child = Child(
                {**config, "worker": config["worker"] | details},
                f"{stem}.json",
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=errors,
                # Tests that are generated from a set must come out the same in every worker.
                env={**os.environ, "PYTHONHASHSEED": hash_seed} if own_seed else None,
            )
        self.importing: str | None = None
        self.has_begun = self.is_done = False
        self.batch: list[Job] = []
        self.batch_began = 0.0
        #: How many jobs of the batch it has begun, and the tests that it finished in the last.
        self.taken = 0
        self.finished_ids: set[str] = set()
        #: The test or fixture that it is in, and the arguments that run that again.
        self.current: Subject | None = None
        self.rerun: list[str] = []
        #: Seconds spent on the current step, and without answering a ping.
        self.busy_for = 0.0
        self.silent_for: float | None = None
        #: Why the pool ended it, if it did.
        self.kill_reason: str | None = None
        threading.Thread(target=self._listen, args=(events,), daemon=True).start()

    def _listen(self, events: Queue[Event]) -> None:
        assert self.child.process.stdout
        try:
            with self.child.process.stdout as lines:
                for kind, data in messages.decode(lines):
                    events.put((self, kind, data))
        finally:
            events.put((self, "closed", None))

    @property
    def step(self) -> str | None:
        """What it is busy with, unless that is waiting for the pool."""
        if self.is_done:
            return "a worker's exit"
        return self.current.id if self.current else self.importing

    def tell(self, kind: str, data: object = None) -> None:
        """Send a command. If the worker has died, "closed" is on its way."""
        assert self.child.process.stdin
        with suppress(OSError):
            self.child.process.stdin.write(messages.encode(kind, data))
            self.child.process.stdin.flush()

    def new_output(self, sizes: Sequence[int] | None = None) -> list[bytes]:
        """Return what it has written since the last call: stdout, if separate, then stderr."""
        pieces = []
        for index, path in enumerate(self._captures):
            size = sizes[index] if sizes else os.path.getsize(path)
            # The file is shorter if a test opened /dev/stdout for writing.
            start = self._shown[index] if size >= self._shown[index] else 0
            self._shown[index] = size
            if size == start:
                pieces.append(b"")
                continue
            with open(path, "rb") as file:
                file.seek(start)
                pieces.append(file.read(size - start))
        return pieces

    def end_wedged(self, kill_reason: str) -> None:
        """Have the worker print its stack, which works even inside C code, and kill it."""
        if self.kill_reason is None:
            self.kill_reason = kill_reason
            if sys.platform != "win32":
                self.child.process.send_signal(signal.SIGVTALRM)
                with suppress(subprocess.TimeoutExpired):
                    self.child.process.wait(_STACK_DUMP_SECONDS)
            self.child.kill()

    def close(self) -> None:
        """End the process if it still runs, and whatever it left running."""
        self.child.kill()
        assert self.child.process.stdin
        with suppress(OSError):
            self.child.process.stdin.close()
