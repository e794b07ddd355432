"""Decide what to blame when a worker dies, and what is still to run."""

import os
import re
import unittest
from collections.abc import Iterator

from asynctest_kit.runner.core.ids import printable
from asynctest_kit.runner.core.installed import KIT_FOLDER
from asynctest_kit.runner.core.records import Entry, Record, Subject
from asynctest_kit.runner.parallel.schedule import Job
from asynctest_kit.runner.parallel.worker_process import WorkerProcess
from asynctest_kit.runner.processes.children import describe_exit

# Whole paths, as a project may have a folder called "kit" or "unittest" too.
_FOLDERS = (
    KIT_FOLDER,
    os.path.join(os.path.dirname(KIT_FOLDER), "kit"),
    os.path.dirname(unittest.__file__),
)
_IN_FOLDER = "|".join(re.escape(os.path.join(folder, "")) for folder in _FOLDERS)
_MACHINERY_FRAME = re.compile(rf'^  File "(?:<frozen |<string>|{_IN_FOLDER}).*\n', re.MULTILINE)
_EMPTY_THREAD = re.compile(r"^Thread 0x\w+ .*:\n(?:\n|\Z)", re.MULTILINE)


def describe_death(worker: WorkerProcess, status: int) -> str:
    """Say how the worker ended, followed by its last output, which has its stack after a crash."""
    output = b"".join(worker.new_output()).decode(errors="backslashreplace")
    output = _EMPTY_THREAD.sub("", _MACHINERY_FRAME.sub("", output)).strip("\n")
    sentence = f"The worker process {worker.kill_reason or describe_exit(status)}.\n"
    return f"{sentence}Its last output:\n{output}\n" if output else sentence


def errors(worker: WorkerProcess, message: str) -> Iterator[tuple[Record, list[str]]]:
    """Yield an error for what was running, and for the tests that can only have run with it.

    Each has the arguments that run it again, in a worker because it may crash again.
    """
    subject = worker.current or Subject.other("a worker's exit" if worker.is_done else "a worker")
    rerun = ["-j1", *worker.rerun] if worker.current and worker.rerun else []
    yield Record(subject, [Entry("error", message)], worker.busy_for), rerun
    if worker.taken and len(ids := worker.batch[worker.taken - 1].ids) > 1:
        lost = Entry("error", "Not run: its suite has its own run(), and the worker died in it.\n")
        for name in ids:
            if name != subject.id and name not in worker.finished_ids:
                owner = subject.owner if name.startswith(f"{subject.owner}.") else ""
                yield (
                    Record(Subject(name, printable(name), owner=owner), [lost]),
                    ["-j1", printable(name)],
                )


def unfinished(worker: WorkerProcess) -> list[Job]:
    """Return the jobs that another worker should run."""
    rest, step = worker.batch[worker.taken :], worker.current
    if step is None or step.is_test or not worker.taken:
        return rest
    waiting = worker.batch[worker.taken - 1]
    if step.id.startswith("tearDown"):
        # The previous class is torn down after the next test has been taken.
        return rest if len(waiting.ids) > 1 else [waiting, *rest]
    # As in unittest, the tests of a fixture that failed do not run.
    return [job for job in rest if step.scope not in (job.module, job.case_class)]
