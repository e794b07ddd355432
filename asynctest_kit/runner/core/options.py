"""The command line's flags, and how they are read."""

import argparse
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from asynctest_kit import settings

_LEVELS = ("debug", "info", "warning", "error", "critical", "none")
_SETTINGS = ("timeout", "backends", "check_leaks", "max_block", "strict", "explore", "explore_seed")
_STRICTNESS = {"true": True, "false": False, "warn": "warn"}


class CannotRun(Exception):
    """An error that keeps the run from starting. Only its message is shown."""


class Options(argparse.Namespace):
    """The values of the flags. Each is JSON data, because child processes get a copy."""

    names: list[str]
    verbosity: int
    failfast: bool
    catchbreak: bool
    buffer: bool
    tb_locals: bool
    warnings: str | None
    logging: str
    patterns: list[str]
    start: str | None
    pattern: str
    top: str | None
    last_failed: bool
    shard: Sequence[int] | None
    shuffle: int | None
    timeout: float | None
    backends: Sequence[str] | None
    check_leaks: bool | None
    max_block: float | None
    strict: bool | str | None
    explore: int | None
    explore_seed: int | None
    keepdb: bool
    no_django: bool
    jobs: int
    wedge_timeout: float | None
    autoreload: bool
    watch_paths: list[str]
    watch_ignores: list[str]
    cold: bool
    list_only: bool
    self_check: bool
    durations: int | None
    junit_xml: str | None
    subunit: bool

    def top_folder(self) -> str | None:
        """Return where module names start, if the flags say so: as in unittest, -t or else -s."""
        return self.top or (self.start if self.start and os.path.isdir(self.start) else None)

    def case_settings(self) -> dict[str, Any]:
        """Return the options of the kit's test cases that were given as flags."""
        return {name: value for name in _SETTINGS if (value := getattr(self, name)) is not None}


def parse(program: str, arguments: Sequence[str], defaults: Mapping[str, Any]) -> Options:
    """Read the arguments, or exit with status 2 and say what is wrong with them."""
    parser = _make_parser(program)
    parser.set_defaults(**{"verbosity": 1, "warnings": None, **defaults})
    options = parser.parse_intermixed_args(_with_seed(arguments), Options())
    if options.names[:1] == ["discover"]:
        if len(options.names) > 4:
            parser.error("discover takes at most a start folder, a pattern and a top folder")
        options.start = options.start or "."
        vars(options).update(zip(("start", "pattern", "top"), options.names[1:], strict=False))
        options.names = []
    if options.start and options.names:
        parser.error("give either test names or --start-directory, not both")
    if (options.watch_paths or options.watch_ignores or options.cold) and not options.autoreload:
        parser.error("--watch-path, --watch-ignore and --cold go with --autoreload")
    if options.wedge_timeout and not options.jobs:
        parser.error("--wedge-timeout goes with -j; -j1 runs the tests in one worker")
    if options.autoreload and (options.list_only or options.subunit):
        parser.error("--autoreload cannot be combined with --list or --subunit")
    return options


def _with_seed(arguments: Sequence[str]) -> list[str]:
    """Give a bare --shuffle a seed, so that it does not take the test name after it for one."""
    completed = list(arguments)
    for index, argument in enumerate(completed):
        if argument == "--shuffle" and not "".join(completed[index + 1 : index + 2]).isdecimal():
            completed[index] = f"--shuffle={int.from_bytes(os.urandom(3))}"
    return completed


def _setting(read: Callable[[object, str], object], flag: str) -> Callable[[str], object]:
    def convert(text: str) -> object:
        try:
            return read(text, flag)
        except ValueError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _whole_number(text: str) -> int:
    if not text.strip().isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def _strictness(text: str) -> object:
    if (value := _STRICTNESS.get(text.strip().lower())) is None:
        raise argparse.ArgumentTypeError(f"{text!r} must be true, false or warn")
    return value


def _jobs(text: str) -> int:
    if text.strip().lower() == "auto":
        usable = getattr(os, "sched_getaffinity", None)
        return len(usable(0)) if usable else os.cpu_count() or 1
    if not text.strip().isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} must be a number from 1 up, or auto")
    return int(text)


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d+)\s*/\s*(\d+)\s*", text)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise argparse.ArgumentTypeError(f"{text!r} must be K/N with K from 1 to N, such as 2/4")
    return int(match[1]), int(match[2])


def _report_path(text: str) -> str:
    # A forgotten value must not make the test file after the flag into the report.
    if not os.path.basename(text) or os.path.isdir(text) or text.endswith(".py"):
        raise argparse.ArgumentTypeError(f"{text!r} must name a report, such as reports/junit.xml")
    # Tests may change the working directory before the report is written.
    return os.path.abspath(text)


def _existing(text: str) -> str:
    if not os.path.exists(text):
        raise argparse.ArgumentTypeError(f"there is no file or folder {text!r}")
    return os.path.abspath(text)


def _make_parser(program: str) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=program,
        usage="%(prog)s [options] [NAME ...]",
        description="Run unittest suites. With no NAME, find the tests below this folder.",
        allow_abbrev=False,
        # A fixed width saves the import of shutil, which would measure the terminal.
        formatter_class=lambda prog: argparse.HelpFormatter(prog, max_help_position=30, width=88),
    )
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help="a folder, a file, file.py::Class::test, or package.module.Class.test",
    )
    _add_flags(parser)
    return parser


def _add_flags(parser: argparse.ArgumentParser) -> None:
    def switch(flags: str, text: str, action: str = "store_true", **more: Any) -> None:
        group.add_argument(*flags.split(), help=text, action=action, **more)

    def value(usage: str, text: str, read: Callable[[str], object] = str, **more: Any) -> None:
        *flags, metavar = usage.split()
        group.add_argument(*flags, help=text, metavar=metavar, type=read, **more)

    def duration(flag: str, text: str) -> None:
        value(f"{flag} TIME", text, _setting(settings.parse_duration, flag))

    group = parser.add_argument_group("choosing tests")
    text = "only tests whose name holds this text or matches this * pattern"
    value("-k TEXT", text, dest="patterns", action="append", default=[])
    switch("--last-failed --lf", "only the tests that failed when they last ran")
    value("--shard K/N", "only part K of N, for a CI matrix", _shard)
    value("--shuffle SEED", "run in random order", _whole_number, nargs="?")
    value("-s --start-directory DIR", "where discovery starts", dest="start")
    value("-p --pattern GLOB", "test file names (test*.py)", default="test*.py")
    value("-t --top-level-directory DIR", "where module names start", dest="top")

    group = parser.add_argument_group("running")
    switch("-f -x --failfast", "stop at the first failure")
    switch("-c --catch", "let the current test finish on Ctrl-C", dest="catchbreak")
    value("-j --jobs N", "run in N worker processes, or auto", _jobs, default=0)
    duration("--wedge-timeout", "kill a worker whose test or fixture takes this long")
    switch("--autoreload --watch", "rerun when a file is saved")
    text = "also rerun when this file, or any in this folder, changes"
    value("--watch-path PATH", text, _existing, dest="watch_paths", action="append", default=[])
    text = "do not rerun for files or folders that match"
    value("--watch-ignore GLOB", text, dest="watch_ignores", action="append", default=[])
    switch("--cold", "rerun in a new interpreter, with no imports kept warm")

    group = parser.add_argument_group("defaults for the kit's test cases")
    duration("--timeout", "deadline of each wait: 10, 500ms, 2m or none")
    text, read = "asyncio, uvloop or trio; several with commas", settings.parse_backends
    value("--backend NAME", text, _setting(read, "--backend"), dest="backends", action="extend")
    switch("--check-leaks", "fail tests that leave tasks, threads or sockets", default=None)
    duration("--max-block", "fail tests that hold the loop this long")
    value("--strict MODE", "whether lost errors fail tests: true, false or warn", _strictness)
    for usage, text in (
        ("--explore N", "look for races: run each test under N schedules"),
        ("--explore-seed N", "try another series of schedules"),
    ):
        value(usage, text, _setting(settings.parse_count, usage.split()[0]))

    group = parser.add_argument_group("Django")
    switch("--keepdb", "keep the test databases for the next run")
    switch("--no-django", "leave Django alone: no set-up and no test databases")

    group = parser.add_argument_group("output")
    switch("-v --verbose", "a line for each test", "store_const", dest="verbosity", const=2)
    switch("-q --quiet", "only failures and the summary", "store_const", dest="verbosity", const=0)
    switch("-b --buffer", "show a test's output only if it fails")
    switch("--locals", "show local variables in tracebacks", dest="tb_locals")
    text = f"show log records from this level: {', '.join(_LEVELS)}"
    value("--logging LEVEL", text, str.lower, choices=_LEVELS, default="none")
    value("--durations N", "show the N slowest tests (0 for all)", _whole_number)
    switch("--list", "print the tests' ids and run nothing", dest="list_only")
    value("--junit-xml --junitxml FILE", "write a JUnit XML report", _report_path)
    switch("--self-check", "try each of the kit's checks on this Python, and run no tests")
    switch("--subunit", "write a subunit v2 stream to standard output")
