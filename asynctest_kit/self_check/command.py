"""Run the samples in a child process for each backend, and print the table.

This process imports none of the code that is on trial, so it reports even a failed import.
"""

import contextlib
import importlib.metadata
import importlib.util
import json
import os
import platform
import re
import subprocess
import sys
import sysconfig
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor

from asynctest_kit.runner.core.private_apis import interpreter_flags
from asynctest_kit.self_check.rows import MARK, Row, Verdict
from asynctest_kit.settings import BACKENDS

#: Real seconds for one row. The slowest needs under two.
ROW_SECONDS = 20.0

_PACKAGES = ("asynctest-kit", "anyio", "trio", "uvloop", "uvicorn", "hypercorn", "time-machine")
_DETAIL_LINES = 25


class Column:
    """The rows of one backend, and the warnings that the kit gave on it."""

    def __init__(self, backend: str, row_seconds: float) -> None:
        self.backend = backend
        self.rows: list[Row] = []
        self.warnings: list[str] = []
        self._row_seconds = row_seconds

    def fill(self) -> None:
        """Run every sample. After one that ends its process, go on in a new process."""
        with tempfile.TemporaryDirectory() as folder:
            while self._run_child(folder):
                pass

    def _run_child(self, folder: str) -> bool:
        """Run the remaining rows. Return whether there may be more."""
        python = (sys.executable, *interpreter_flags(), "-X", "faulthandler")
        arguments = (self.backend, str(len(self.rows)), str(self._row_seconds), folder)
        child = subprocess.run(
            [*python, "-m", "asynctest_kit.self_check.child", *arguments],
            # The samples choose their own options.
            env={k: v for k, v in os.environ.items() if not k.startswith("ASYNC_TEST_")},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            errors="backslashreplace",
        )
        running, output = "", []
        for line in filter(None, child.stdout.splitlines()):
            if not line.startswith(MARK):
                output.append(line)
                self.warnings += re.findall(r"FallbackWarning: (.*?) `python -m", line)
                continue
            kind, value = json.loads(line.removeprefix(MARK))
            if kind == "end":
                return False
            if kind == "begin":
                running, output = value, []
            else:
                running = ""
                self.rows.append(Row(value[0], Verdict(value[1]), value[2]))
        has_hung = any(line.startswith("Timeout (") for line in output)  # as faulthandler says it
        detail = "\n".join([f"The process ended with status {child.returncode}.", *output])
        verdict = Verdict.HUNG if has_hung else Verdict.CRASHED
        self.rows.append(Row(running or "starting", verdict, detail))
        return bool(running)


def main(row_seconds: float = ROW_SECONDS) -> int:
    """Print the report. Return the exit status, which is 1 if anything is wrong."""
    print(*_about_this_machine(), sep="\n", end="\n\n", flush=True)
    columns = [Column(name, row_seconds) for name in BACKENDS if importlib.util.find_spec(name)]
    with ThreadPoolExecutor(len(columns)) as pool:
        list(pool.map(Column.fill, columns))
    print(*_table(columns), sep="\n")
    for warning in dict.fromkeys(each for column in columns for each in column.warnings):
        print(f"\nWarning: {warning}")
    found = [(row, column.backend) for column in columns for row in column.rows]
    for row, backend in found:
        if row.detail:
            print(f"\n{row.verdict} on {backend}: {row.check}\n{_shortened(row.detail)}")
    wrong = sum(row.verdict.is_wrong for row, _ in found)
    print(f"\n{sum(row.verdict is Verdict.OK for row, _ in found)} ok, {wrong} wrong")
    return 1 if wrong else 0


def _about_this_machine() -> list[str]:
    python = [platform.python_implementation(), platform.python_version(), *interpreter_flags()]
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        python.append("free-threaded")
    versions = []
    for name in _PACKAGES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    return [f"{' '.join(python)} on {platform.platform()}", ", ".join(versions)]


def _table(columns: list[Column]) -> list[str]:
    """Return the lines of a Markdown table that is also aligned as plain text."""
    verdicts = [{row.check: str(row.verdict) for row in column.rows} for column in columns]
    checks = dict.fromkeys(check for each in verdicts for check in each)
    lines = [["check", *(column.backend for column in columns)]]
    lines += ([check, *(each.get(check, "") for each in verdicts)] for check in checks)
    widths = [max(map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return [f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in lines]


def _shortened(detail: str) -> str:
    lines = detail.strip().splitlines()
    if len(lines) > 2 * _DETAIL_LINES:
        lines[_DETAIL_LINES:-_DETAIL_LINES] = ["..."]
    return textwrap.indent("\n".join(lines), "    ")
