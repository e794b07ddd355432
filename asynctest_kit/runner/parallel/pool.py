"""Run the tests in worker processes.

Invariants: every job is in the schedule, in one worker's batch, or reported. A worker is replaced
only if its death used up a job, a fixture or an import, so a run always ends. Ctrl-C arrives as an
event like any other, so it never lands in the middle of this bookkeeping.
"""

import math
import os
import signal
import subprocess
import tempfile
import threading
from collections.abc import Mapping
from contextlib import ExitStack
from queue import Empty, Queue
from time import monotonic
from typing import Any

from asynctest_kit.runner.collect.selection import Focus
from asynctest_kit.runner.core.ids import printable
from asynctest_kit.runner.core.invocation import Invocation
from asynctest_kit.runner.core.options import CannotRun
from asynctest_kit.runner.core.records import FAILING, Entry, Plan, Record, Subject, Totals
from asynctest_kit.runner.core.streams import StandardStreams
from asynctest_kit.runner.execute.serial import SETTING_UP
from asynctest_kit.runner.parallel import worker_death
from asynctest_kit.runner.parallel.schedule import Job, Schedule
from asynctest_kit.runner.parallel.worker_process import Event, WorkerProcess
from asynctest_kit.runner.processes import children

_TICK = 0.2
_SILENCE_SECONDS = 20.0
_MENTION_SECONDS = 60.0
_FAILFAST_SECONDS = 1.0
_CLEANUP_SECONDS = 5.0


class Pool:
    """The manager of one parallel run. `seconds` has the times of tests that were slow before."""

    def __init__(
        self,
        invocation: Invocation,
        totals: Totals,
        streams: StandardStreams,
        seconds: Mapping[str, float],
        focus: Focus,
    ) -> None:
        self._options = invocation.options
        self._totals = totals
        self._streams = streams
        self._seconds = dict(seconds) if invocation.options.shuffle is None else {}
        self._fatal_imports: dict[str, str] = {}
        self._config = children.describe(invocation) | {
            "worker": {"fatal_imports": self._fatal_imports},
            "rerun": focus.config,
        }
        self._hash_seed = str(int.from_bytes(os.urandom(3)) + 1)
        # Not a SimpleQueue, whose get() waits for ever if its timeout passes at the wrong moment.
        self._events: Queue[Event] = Queue()
        self._workers: list[WorkerProcess] = []
        self._started = 0
        self._keys: set[str] | None = None
        self._schedule = Schedule([], {}, 1)
        self._is_stopping = self._has_set_up_failed = False
        self._ctrl_c_pending = 0
        self._interrupt_at = self._kill_at = math.inf

    def run(self) -> None:
        """Run to the end."""
        with ExitStack() as stack:
            self._folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="kit-workers-"))
            if threading.current_thread() is threading.main_thread():
                previous = signal.signal(signal.SIGINT, self._on_ctrl_c)
                stack.callback(signal.signal, signal.SIGINT, previous)
            try:
                for _ in range(self._options.jobs):
                    self._start_worker()
                self._follow()
            finally:
                for worker in self._workers:
                    worker.close()
        if self._schedule and not self._is_stopping:
            message = "No worker is left, so the remaining tests did not run.\n"
            self._report(Record.error_in("the test run", message), [])

    def _on_ctrl_c(self, *_: object) -> None:
        self._ctrl_c_pending += 1

    def _start_worker(self) -> None:
        self._started += 1
        stem = os.path.join(self._folder, str(self._started))
        # A new worker takes over a dead one's number, and so replaces its test databases.
        number = min(set(range(1, self._options.jobs + 1)) - {w.number for w in self._workers})
        try:
            worker = WorkerProcess(self._config, number, stem, self._hash_seed, self._events)
        except OSError as error:
            raise CannotRun(f"A worker could not be started: {error}. Try a lower -j.") from None
        self._workers.append(worker)

    def _follow(self) -> None:
        last_tick = monotonic()
        while self._workers:
            try:
                worker, kind, data = self._events.get(timeout=_TICK / 4)
            except Empty:
                pass
            else:
                worker.silent_for = None
                getattr(self, f"_on_{kind}")(worker, data)
            if self._ctrl_c_pending:
                self._ctrl_c_pending -= 1
                self._stop_for_ctrl_c()
            if (elapsed := monotonic() - last_tick) >= _TICK:
                last_tick += elapsed
                # Time for which this process was suspended is not held against the workers.
                self._tick(min(elapsed, 5 * _TICK))

    def _tick(self, elapsed: float) -> None:
        if monotonic() >= self._interrupt_at:
            self._interrupt()
        for worker in self._workers:
            if worker.child.poll() is not None or monotonic() >= self._kill_at:
                worker.child.kill()  # a process that it left may be holding its pipe open
            else:
                self._check_health(worker, elapsed)

    def _check_health(self, worker: WorkerProcess, elapsed: float) -> None:
        limit, step = self._options.wedge_timeout, printable(worker.step or "")
        if step:
            worker.busy_for += elapsed
            if worker.busy_for - elapsed < _MENTION_SECONDS <= worker.busy_for:
                self._streams.report(f"\nStill running after {_MENTION_SECONDS:g} s: {step}\n")
        if worker.silent_for is None:
            worker.silent_for = 0.0
            worker.tell("ping")
        else:
            worker.silent_for += elapsed
        if limit and worker.busy_for > limit:
            worker.end_wedged(f"was killed after the --wedge-timeout of {limit:g} s")
        elif worker.silent_for > (limit if limit and step else max(limit or 0, _SILENCE_SECONDS)):
            worker.end_wedged(
                f"was killed after {worker.silent_for:.0f} s in C code that let nothing else "
                "run. If the call needs longer, raise --wedge-timeout"
            )

    def _stop(self, patience: float) -> None:
        """Let the current tests go on for `patience` seconds, and start no others."""
        self._is_stopping = True
        self._interrupt_at = monotonic() + patience
        for worker in self._workers:
            worker.tell("stop")

    def _interrupt(self) -> None:
        self._interrupt_at, self._kill_at = math.inf, monotonic() + _CLEANUP_SECONDS
        for worker in self._workers:
            if not worker.is_done:
                worker.child.interrupt()

    def _stop_for_ctrl_c(self) -> None:
        is_first, self._totals.interrupted = not self._is_stopping, True
        if is_first:
            self._stop(math.inf)
        if self._kill_at < math.inf:
            self._kill_at = 0.0
        elif not (is_first and self._options.catchbreak):
            self._interrupt()

    def _report(self, record: Record, rerun: list[str]) -> None:
        if record.status == "interrupted" and self._is_stopping and not self._totals.interrupted:
            return  # cut short by --failfast
        if self._has_set_up_failed and record.subject.id == SETTING_UP:
            return
        self._totals.finished(record, rerun)
        if record.subject.id == SETTING_UP and record.status in FAILING:
            self._has_set_up_failed = True  # the other workers would only say the same
            self._stop(math.inf)
        if record.status in FAILING and self._options.failfast and not self._is_stopping:
            self._stop(_FAILFAST_SECONDS)

    def _on_pong(self, worker: WorkerProcess, _: None) -> None:
        """Any event shows that the worker is alive, and this one says no more."""

    def _on_wedged(self, worker: WorkerProcess, _: None) -> None:
        worker.end_wedged("was killed: the test was past its deadline and could not be interrupted")

    def _on_refused(self, worker: WorkerProcess, message: str) -> None:
        raise CannotRun(message)

    def _on_importing(self, worker: WorkerProcess, name: str) -> None:
        worker.importing, worker.busy_for = name, 0.0

    def _on_loaded(self, worker: WorkerProcess, data: list[Any]) -> None:
        described, plan, sizes = data
        worker.importing, worker.busy_for = None, 0.0
        jobs = [Job(*job) for job in described]
        keys, output = {job.key for job in jobs}, worker.new_output(sizes)
        if self._keys is None:
            self._keys = keys
            self._schedule = Schedule(jobs, self._seconds, self._options.jobs)
            self._streams.relay(output)  # every worker prints the same while it imports
            self._totals.planned(Plan(*plan))
        elif keys != self._keys:
            odd = printable(min(keys ^ self._keys).rpartition(" ")[0])
            raise CannotRun(
                f"The workers found different tests: only some have {odd}. "
                "With -j, the tests and their names must be the same at each import."
            )

    def _on_wants_batch(self, worker: WorkerProcess, _: None) -> None:
        size, seconds = len(worker.batch), monotonic() - worker.batch_began
        stage = max((job.stage for job in worker.batch), default=0)
        worker.batch = [] if self._is_stopping else self._schedule.take(size, seconds, stage)
        worker.batch_began, worker.taken, worker.current = monotonic(), 0, None
        worker.tell("run", [job.key for job in worker.batch])

    def _on_began(self, worker: WorkerProcess, data: list[Any]) -> None:
        subject, taken, worker.rerun = data
        worker.has_begun = True
        if taken != worker.taken:
            worker.finished_ids.clear()
        worker.current, worker.taken, worker.busy_for = Subject(*subject), taken, 0.0

    def _on_exploring(self, worker: WorkerProcess, data: list[Any]) -> None:
        worker.busy_for = 0.0  # schedules are being finished, so it is not wedged
        self._totals.exploring(*data)

    def _on_counted(self, worker: WorkerProcess, counts: dict[str, int]) -> None:
        self._totals.counted(counts)

    def _on_finished(self, worker: WorkerProcess, data: list[Any]) -> None:
        (subject, entries, seconds), rerun, sizes = data
        record = Record(Subject(*subject), [Entry(*entry) for entry in entries], seconds)
        if record.subject.is_test:
            worker.current, worker.busy_for = None, 0.0
            worker.finished_ids.add(record.subject.id)
        self._streams.relay(worker.new_output(sizes))
        self._report(record, rerun)

    def _on_done(self, worker: WorkerProcess, completed: bool) -> None:
        worker.is_done, worker.current, worker.busy_for = True, None, 0.0
        if not completed and not self._is_stopping:  # a test raised KeyboardInterrupt
            self._stop_for_ctrl_c()

    def _on_closed(self, worker: WorkerProcess, _: None) -> None:
        try:
            worker.child.process.wait(_CLEANUP_SECONDS)
        except subprocess.TimeoutExpired:
            worker.end_wedged("was killed because its pipe to the runner had been closed")
        worker.close()
        self._workers.remove(worker)
        status = worker.child.process.returncode
        if (worker.is_done and not status) or self._kill_at < math.inf:
            self._streams.relay(worker.new_output())
            if worker.current:
                self._report(Record(worker.current, [Entry("interrupted")]), [])
        else:
            self._recover(worker, worker_death.describe_death(worker, status))

    def _recover(self, worker: WorkerProcess, message: str) -> None:
        if worker.importing and worker.importing not in worker.fatal_imports and self._keys is None:
            self._fatal_imports[worker.importing] = message
        elif worker.importing in self._fatal_imports.keys() - worker.fatal_imports:
            pass  # another worker has already run into it
        else:
            for record, rerun in worker_death.errors(worker, message):
                self._report(record, rerun)
            self._schedule.give_back(worker_death.unfinished(worker))
            if not self._schedule or not worker.has_begun:
                return
        if not self._is_stopping:
            self._start_worker()
