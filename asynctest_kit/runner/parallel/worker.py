"""A worker process: it loads the whole suite, then runs the batches that the pool sends."""

import _thread
import faulthandler
import io
import os
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

from asynctest_kit import settings
from asynctest_kit.runner.collect.selection import Focus
from asynctest_kit.runner.core.invocation import Invocation
from asynctest_kit.runner.core.options import CannotRun
from asynctest_kit.runner.core.private_apis import Test
from asynctest_kit.runner.core.records import Listener, Record, Subject
from asynctest_kit.runner.core.streams import StandardStreams, TolerantFile, discard_output
from asynctest_kit.runner.execute import serial
from asynctest_kit.runner.parallel.schedule import jobs_for
from asynctest_kit.runner.processes import messages
from asynctest_kit.runner.reports.history import History


class WorkerDied(Exception):
    """The error for a module whose import ended an earlier worker, and is not tried again."""


class Worker(Listener):
    """The worker's main loop. It takes over standard input and output before any test loads."""

    def __init__(self, config: dict[str, Any], focus: Focus) -> None:
        self._fatal_imports: dict[str, str] = config["fatal_imports"]
        self._focus = focus
        self._number: int = config["number"]
        self._commands, events = os.dup(0), os.dup(1)
        self._events, self._lock = io.BufferedWriter(TolerantFile(events)), _thread.allocate_lock()
        discard_output(0)
        with open(config["stdout"], "ab") as capture:
            os.dup2(capture.fileno(), 1)
        # What was printed just before a crash is what explains it.
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
        self._captures = os.dup(1), os.dup(2)
        self._stat = os.fstat  # tests may patch it
        self._batches: SimpleQueue[list[str]] = SimpleQueue()
        self._taken = 0
        self._serial: serial.SerialRun | None = None
        if config["own_hash_seed"]:
            del os.environ["PYTHONHASHSEED"]
        if sys.platform != "win32":
            # Chained to its default, so the test that it interrupts cannot go on and pass.
            faulthandler.register(signal.SIGVTALRM, self._captures[1], chain=True)
            # A process that a test forks must not speak for the worker.
            os.register_at_fork(after_in_child=lambda: discard_output(events))
        settings.wedge_listeners.append(lambda: self._send("wedged"))
        # A bare thread, so that tests which count threads see what they would in a serial run.
        _thread.start_new_thread(self._read_commands, ())

    def _send(self, kind: str, data: object = None) -> None:
        with self._lock:
            self._events.write(messages.encode(kind, data))
            self._events.flush()

    def _read_commands(self) -> None:
        if sys.platform != "win32":  # signals are for the tests
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        with open(self._commands, "rb") as commands:
            for kind, data in messages.decode(commands):
                if kind == "ping":
                    self._send("pong")
                    continue
                if kind == "stop" and self._serial:
                    self._serial.stop()
                self._batches.put(data or [])
        os._exit(1)  # the pool has gone

    def run(self, invocation: Invocation) -> int:
        """Load, and run until the pool has no more."""
        with ExitStack() as stack:
            streams = stack.enter_context(StandardStreams())
            serial.configure(invocation.options, stack)
            run = self._serial = serial.SerialRun(
                invocation, self, streams, self._before_import, self._number
            )
            stack.callback(run.close)
            try:
                plan = run.load(History().failed, self._focus)
            except CannotRun as refusal:
                self._send("refused", str(refusal))
                return 0
            jobs = jobs_for(run.items, staged=not invocation.options.no_django)
            streams.repair()
            self._send("loaded", [jobs, plan, self._written()])
            completed = run.run(self._assigned([job.key for job in jobs], run.take_tests()))
        self._send("done", completed)
        return 0

    def _before_import(self, name: str) -> None:
        if name in self._fatal_imports:
            raise WorkerDied(self._fatal_imports[name])
        self._send("importing", name)

    def _assigned(self, keys: list[str], loaded: Iterator[Test]) -> Iterator[Test]:
        tests = dict(zip(keys, loaded, strict=True))
        while True:
            self._taken = 0
            self._send("wants_batch")
            if not (batch := self._batches.get()):
                return
            for self._taken, key in enumerate(batch, 1):
                yield tests.pop(key)

    def _written(self) -> list[int]:
        return [self._stat(descriptor).st_size for descriptor in self._captures]

    def started(self, subject: Subject) -> None:
        assert self._serial
        self._send("began", [subject, self._taken, self._serial.loader.rerun_arguments(subject)])

    preparing = started

    def exploring(self, name: str, done: int, total: int) -> None:
        self._send("exploring", [name, done, total])

    def counted(self, counts: Mapping[str, int]) -> None:
        self._send("counted", counts)

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        self._send("finished", [record, rerun, self._written()])
