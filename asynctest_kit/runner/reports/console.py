"""The report that people read: unittest's, with colour, progress and commands to rerun."""

import heapq
import os
from collections.abc import Callable, Sequence
from time import perf_counter

from asynctest_kit import tally
from asynctest_kit.runner.core import records
from asynctest_kit.runner.core.ids import printable
from asynctest_kit.runner.core.options import Options
from asynctest_kit.runner.core.records import FAILING, Entry, Kind, Plan, Record, Subject, Totals
from asynctest_kit.runner.core.streams import StandardStreams

RED, GREEN, YELLOW, CYAN = "31", "32", "33", "36"
_RULE = "-" * 70
#: How often a log, where no line can be overwritten, says how far a test has been explored.
_LOG_SECONDS = 30.0
_STYLES: dict[Kind, tuple[str, str, str]] = {
    "success": (".", "ok", GREEN),
    "skip": ("s", "skipped", YELLOW),
    "xfail": ("x", "expected failure", YELLOW),
    "interrupted": ("", "interrupted", YELLOW),
    "uxsuccess": ("u", "unexpected success", RED),
    "fail": ("F", "FAIL", RED),
    "error": ("E", "ERROR", RED),
}


def painter(streams: StandardStreams) -> Callable[[str, str], str]:
    """Return a function that colours text, where colour is wanted."""
    forced = os.environ.get("FORCE_COLOR", "") not in ("", "0")
    if os.environ.get("NO_COLOR") or not (forced or streams.is_terminal):
        return lambda text, colour: text
    return lambda text, colour: f"\x1b[{colour}m{text}\x1b[0m"


class Console(records.Listener):
    """The report on standard error: progress as the tests run, and a summary at the end."""

    def __init__(
        self, options: Options, streams: StandardStreams, command: Callable[[Sequence[str]], str]
    ) -> None:
        self._options = options
        self._streams = streams
        self._write = streams.report
        self._command = command
        self._paint = painter(streams)
        self._has_progress_line = options.verbosity == 1 and streams.is_terminal
        self._began = self._last_logged = perf_counter()
        self._total = self._done = 0
        self._open_line: Subject | None = None
        self._problems: list[tuple[Record, Sequence[str]]] = []
        self._slowest: list[tuple[float, str]] = []

    def planned(self, plan: Plan) -> None:
        self._total = plan.size
        self._began = perf_counter()
        for note in plan.notes:
            self._write(self._paint(note, CYAN) + "\n")

    def started(self, subject: Subject) -> None:
        if self._has_progress_line:
            self._show_progress(subject.id)
        elif self._options.verbosity > 1:
            self._open_line = subject
            self._write(f"{_heading(subject)} ... ")

    def finished(self, record: Record, rerun: Sequence[str]) -> None:
        self._done += record.subject.is_test
        failed = record.status in FAILING
        if failed or record.status == "interrupted":
            self._problems.append((record, rerun))
        if self._options.durations is not None and record.subject.is_test:
            heapq.heappush(self._slowest, (record.seconds, record.subject.title))
            if 0 < self._options.durations < len(self._slowest):
                heapq.heappop(self._slowest)
        entries = record.entries or [Entry("success")]
        if self._has_progress_line:
            if failed:
                _, word, colour = _STYLES[record.status]
                self._write(f"{self._paint(word.upper(), colour)} {printable(record.subject.id)}\n")
            self._show_progress(record.subject.id)
        elif self._options.verbosity > 1:
            for entry in entries:
                self._write_line(record.subject, entry)
        elif self._options.verbosity == 1:
            self._write("".join(_STYLES[entry.kind][0] for entry in entries))

    def exploring(self, name: str, done: int, total: int) -> None:
        if not self._options.verbosity:
            return
        # The count comes first, as a long name is cut off at the terminal's edge.
        text = f"{done:,} of {total:,} schedules: {name}"
        if self._streams.is_terminal:
            self._show_progress(text)
            self._open_line = None
        elif perf_counter() - self._last_logged >= _LOG_SECONDS:
            self._write(f"\n{printable(text)}\n")
            self._open_line, self._last_logged = None, perf_counter()

    def _show_progress(self, text: str) -> None:
        failures = f", {len(self._problems)} failed" if self._problems else ""
        self._streams.show_progress(f"[{self._done}/{self._total}{failures}] {printable(text)}")

    def _write_line(self, subject: Subject, entry: Entry) -> None:
        _, word, colour = _STYLES[entry.kind]
        start = ""
        if entry.subtest or self._open_line != subject:
            indent = "  " if entry.subtest else ""
            start = "\n" * bool(self._open_line) + f"{indent}{_heading(subject, entry)} ... "
        reason = f" {entry.text!r}" if entry.kind == "skip" else ""
        self._write(f"{start}{self._paint(word, colour)}{reason}\n")
        self._open_line = None

    def summarise(self, totals: Totals, status: int) -> None:
        """Write the failures, the commands that rerun them, and the totals."""
        seconds = perf_counter() - self._began
        lines = [""] if self._options.verbosity and not self._has_progress_line else []
        for kind in (*FAILING, "interrupted"):
            _, word, colour = _STYLES[kind]
            for record, _rerun in self._problems:
                for entry in record.entries:
                    if entry.kind == kind:
                        heading = f"{word.upper()}: {_heading(record.subject, entry)}"
                        lines += ["=" * 70, self._paint(heading, colour)]
                        lines += [_RULE, entry.text] if entry.text else []
        if reruns := [rerun for _, rerun in self._problems if rerun]:
            commands = dict.fromkeys(map(self._command, reruns))
            lines += ["To run again:", *(f"  {command}" for command in commands), ""]
        if self._slowest:
            lines += ["Slowest test durations", _RULE]
            for time, title in sorted(self._slowest, reverse=True):
                lines.append(f"{f'{time:.3f}s':<10} {title}")
            lines.append("")
        if counts := tally.describe(totals.counts):
            lines += [*counts, ""]
        if totals.plan.passed_over:
            lines += [self._paint(totals.plan.passed_over, YELLOW), ""]
        plural = "" if totals.testsRun == 1 else "s"
        lines += [_RULE, f"Ran {totals.testsRun} test{plural} in {seconds:.3f}s", ""]
        self._write("\n".join([*lines, self._verdict(totals, status), ""]))

    def _verdict(self, totals: Totals, status: int) -> str:
        word, colour = {
            0: ("OK", GREEN),
            records.EXIT_NO_TESTS: ("NO TESTS RAN", YELLOW),
            records.EXIT_INTERRUPTED: ("INTERRUPTED", YELLOW),
        }.get(status, ("FAILED", RED))
        counts = {
            "failures": len(totals.failures),
            "errors": len(totals.errors),
            "skipped": len(totals.skipped),
            "expected failures": len(totals.expectedFailures),
            "unexpected successes": len(totals.unexpectedSuccesses),
            "not run": max(0, totals.plan.size - totals.testsRun) if totals.interrupted else 0,
        }
        details = ", ".join(f"{name}={count}" for name, count in counts.items() if count)
        return self._paint(word, colour) + (f" ({details})" if details else "")


def _heading(subject: Subject, entry: Entry | None = None) -> str:
    title = f"{subject.title} {entry.subtest}" if entry and entry.subtest else subject.title
    return f"{title}\n{subject.description}" if subject.description else title
