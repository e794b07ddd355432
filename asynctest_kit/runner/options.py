"""The command line."""

import argparse
import os
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from asynctest_kit import settings

_LEVELS = ("debug", "info", "warning", "error", "critical", "none")
_SETTINGS = ("timeout", "backends", "check_leaks", "max_block")


class CannotRun(Exception):
    """The run cannot start. The message is all that the user needs, so no traceback is shown."""


class Options(argparse.Namespace):
    """What was asked for. Every value is JSON data, because child processes get a copy."""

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
    jobs: int
    wedge_timeout: float | None
    autoreload: bool
    watch_paths: list[str]
    watch_ignores: list[str]
    cold: bool
    list_only: bool
    durations: int | None
    junit_xml: str | None
    subunit: bool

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


def _existing_path(text: str) -> str:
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
    for title, flags in _FLAGS.items():
        group = parser.add_argument_group(title)
        for spellings, description, details in flags:
            group.add_argument(*spellings.split(), help=description, **details)
    return parser


def _switch(**details: object) -> dict[str, Any]:
    return {"action": "store_true", **details}


def _value(metavar: str, convert: Callable[[str], object] = str, **details: Any) -> dict[str, Any]:
    return {"metavar": metavar, "type": convert, **details}


def _duration(flag: str) -> dict[str, Any]:
    return _value("TIME", _setting(settings.parse_duration, flag))


def _verbosity(level: int) -> dict[str, Any]:
    return {"dest": "verbosity", "action": "store_const", "const": level}


_FLAGS: dict[str, list[tuple[str, str, dict[str, Any]]]] = {
    "choosing tests": [
        (
            "-k",
            "only tests whose name holds this text or matches this * pattern",
            _value("TEXT", dest="patterns", action="append", default=[]),
        ),
        ("--last-failed --lf", "only the tests that failed when they last ran", _switch()),
        ("--shard", "only part K of N, for a CI matrix", _value("K/N", _shard)),
        ("--shuffle", "run in random order", _value("SEED", _whole_number, nargs="?")),
        ("-s --start-directory", "where discovery starts", _value("DIR", dest="start")),
        ("-p --pattern", "test file names (test*.py)", _value("GLOB", default="test*.py")),
        ("-t --top-level-directory", "where module names start", _value("DIR", dest="top")),
    ],
    "running": [
        ("-f -x --failfast", "stop at the first failure", _switch()),
        ("-c --catch", "let the current test finish on Ctrl-C", _switch(dest="catchbreak")),
        ("-j --jobs", "run in N worker processes, or auto", _value("N", _jobs, default=0)),
        (
            "--wedge-timeout",
            "kill a worker whose test or fixture takes this long",
            _duration("--wedge-timeout"),
        ),
        ("--autoreload --watch", "rerun when a file is saved", _switch()),
        (
            "--watch-path",
            "also rerun when this file, or any in this folder, changes",
            _value("PATH", _existing_path, dest="watch_paths", action="append", default=[]),
        ),
        (
            "--watch-ignore",
            "do not rerun for files or folders that match",
            _value("GLOB", dest="watch_ignores", action="append", default=[]),
        ),
        ("--cold", "rerun in a new interpreter, with no imports kept warm", _switch()),
    ],
    "defaults for the kit's test cases": [
        ("--timeout", "deadline of each wait: 10, 500ms, 2m or none", _duration("--timeout")),
        (
            "--backend",
            "asyncio, uvloop or trio; several with commas",
            _value(
                "NAME",
                _setting(settings.parse_backends, "--backend"),
                dest="backends",
                action="extend",
            ),
        ),
        (
            "--check-leaks",
            "fail tests that leave tasks, threads or sockets",
            _switch(default=None),
        ),
        ("--max-block", "fail tests that hold the loop this long", _duration("--max-block")),
    ],
    "output": [
        ("-v --verbose", "a line for each test", _verbosity(2)),
        ("-q --quiet", "only failures and the summary", _verbosity(0)),
        ("-b --buffer", "show a test's output only if it fails", _switch()),
        ("--locals", "show local variables in tracebacks", _switch(dest="tb_locals")),
        (
            "--logging",
            f"show log records from this level: {', '.join(_LEVELS)}",
            _value("LEVEL", str.lower, choices=_LEVELS, default="none"),
        ),
        ("--durations", "show the N slowest tests (0 for all)", _value("N", _whole_number)),
        ("--list", "print the tests' ids and run nothing", _switch(dest="list_only")),
        ("--junit-xml --junitxml", "write a JUnit XML report", _value("FILE", _report_path)),
        ("--subunit", "write a subunit v2 stream to standard output", _switch()),
    ],
}
