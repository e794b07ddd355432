"""A worker process: it loads the whole suite, then runs the batches that the pool sends."""

import _thread
import faulthandler
import json
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

from asynctest_kit import settings
from asynctest_kit.runner import serial
from asynctest_kit.runner.history import History
from asynctest_kit.runner.internals import Test
from asynctest_kit.runner.options import CannotRun
from asynctest_kit.runner.packets import subunit_status
from asynctest_kit.runner.parallel.schedule import jobs_for
from asynctest_kit.runner.parallel.wire import Sender
from asynctest_kit.runner.records import Listener, Record, Subject
from asynctest_kit.runner.request import Request
from asynctest_kit.runner.session import load_and_select
from asynctest_kit.runner.streams import StandardStreams, discard_output
from asynctest_kit.runner.watch.rerun import Rerun


class WorkerDied(Exception):
    """Importing this module ended an earlier worker, so it is not tried again."""


class Worker(Listener):
    """Takes over standard input and output for the pool, before any of the project's code runs."""

    def __init__(self, brief: dict[str, Any], rerun: Rerun | None) -> None:
        self._fatal_imports: dict[str, str] = brief["fatal_imports"]
        self._rerun = rerun
        self._commands, events = os.dup(0), os.dup(1)
        self._send = Sender(events).send
        discard_output(0)
        with open(brief["stdout"], "ab") as capture:
            os.dup2(capture.fileno(), 1)
        # What was printed just before a crash is what explains it.
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
        self._captures = os.dup(1), os.dup(2)
        self._stat = os.fstat  # tests may patch it
        self._batches: SimpleQueue[list[str]] = SimpleQueue()
        self._taken = 0
        self._serial: serial.SerialRun | None = None
        if brief["own_hash_seed"]:
            del os.environ["PYTHONHASHSEED"]
        if sys.platform != "win32":
            # Chained to its default, so the test that it interrupts cannot go on and pass.
            faulthandler.register(signal.SIGVTALRM, self._captures[1], chain=True)
            # A process that a test forks must not speak for the worker.
            os.register_at_fork(after_in_child=lambda: discard_output(events))
        settings.wedge_listeners.append(lambda: self._send("wedged"))
        # A bare thread, so that tests which count threads see what they would in a serial run.
        _thread.start_new_thread(self._obey, (json.JSONDecoder().decode,))

    def _obey(self, decode: Any) -> None:
        if sys.platform != "win32":  # signals are for the tests
            signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        with open(self._commands, encoding="ascii") as commands:
            for line in commands:
                kind, data = decode(line)
                if kind == "ping":
                    self._send("pong")
                    continue
                if kind == "stop" and self._serial:
                    self._serial.stop()
                self._batches.put(data or [])
        os._exit(1)  # the pool has gone

    def run(self, request: Request) -> int:
        """Load, and run until the pool has no more."""
        with ExitStack() as stack:
            streams = stack.enter_context(StandardStreams())
            serial.configure(request.options, stack)
            try:
                catalogue, selection = load_and_select(
                    request, History(), self._rerun, self._before_import
                )
            except CannotRun as refusal:
                self._send("refused", str(refusal))
                return 0
            jobs = jobs_for(selection.items)
            tests = {job.key: item.test for job, item in zip(jobs, selection.items, strict=True)}
            streams.repair()
            self._send("loaded", [jobs, selection.notes, selection.is_spare_shard, self._written()])
            del selection, jobs
            self._serial = serial.SerialRun(request.options, catalogue, self, streams)
            completed = self._serial.run(self._assigned(tests))
        self._send("done", completed)
        return 0

    def _before_import(self, name: str) -> None:
        if name in self._fatal_imports:
            raise WorkerDied(self._fatal_imports[name])
        self._send("importing", name)

    def _assigned(self, tests: dict[str, Test]) -> Iterator[Test]:
        while True:
            self._taken = 0
            self._send("hungry")
            if not (batch := self._batches.get()):
                return
            for self._taken, key in enumerate(batch, 1):
                yield tests.pop(key)

    def _written(self) -> list[int]:
        return [self._stat(descriptor).st_size for descriptor in self._captures]

    def preparing(self, fixture: Subject) -> None:
        self._send("began", [fixture, self._taken])

    def started(self, subject: Subject) -> None:
        self._send("began", [subject, self._taken], subject.id, "inprogress")

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        data = [record, rerun, self._written()]
        self._send("finished", data, record.subject.id, subunit_status(record))
