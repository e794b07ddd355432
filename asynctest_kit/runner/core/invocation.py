"""One call of main(): what to run, and how the program was started."""

import math
import os
import sys
import unittest
from collections.abc import Sequence
from types import ModuleType
from typing import Any, NamedTuple

from asynctest_kit.runner.core.options import Options

# A script may change both before it calls main(), and will do so again in a child process.
START_FOLDER = os.getcwd()
START_ARGUMENTS = list(sys.argv)


class Sources(NamedTuple):
    """The arguments of main() that say where tests come from."""

    module: ModuleType | str | None = None
    default_names: Sequence[str] = ()
    loader: unittest.TestLoader = unittest.defaultTestLoader


class Invocation(NamedTuple):
    """The arguments of one call of main(), and the way to start the program again."""

    options: Options
    sources: Sources
    #: The caller's `testRunner`, which replaces the kit's reports.
    runner: Any
    #: The words that start this program again.
    launcher: Sequence[str]
    #: Whether a child process must run the main script to get the same tests.
    needs_script: bool
    #: How many calls of main() came before this one.
    call: int
    #: Whether the caller goes on after the run, so that what it changed must be put back.
    returns: bool = False

    def command(self, arguments: Sequence[str]) -> str:
        """Return a shell command that runs the program on these tests, under the same rules."""
        options, flags = self.options, []
        for flag, seconds in (("--timeout", options.timeout), ("--max-block", options.max_block)):
            if seconds is not None:
                flags.append(f"{flag}={'none' if seconds == math.inf else f'{seconds:g}'}")
        if options.backends:
            flags.append(f"--backend={','.join(options.backends)}")
        for name in ("check_leaks", "keepdb", "no_django"):
            flags += [f"--{name.replace('_', '-')}"] if getattr(options, name) else []
        for name in ("strict", "explore", "explore_seed"):
            if (value := getattr(options, name)) is not None:
                flags.append(f"--{name.replace('_', '-')}={str(value).lower()}")
        if options.wedge_timeout not in (None, math.inf):
            flags += ["-j1"] * ("-j1" not in arguments)
            flags.append(f"--wedge-timeout={options.wedge_timeout:g}")
        if "-k" in arguments and options.pattern != "test*.py":
            flags += ["-p", options.pattern]
        words = [*self.launcher, *flags, *arguments]
        if os.name == "nt":
            import subprocess

            return subprocess.list2cmdline(words)
        import shlex

        return shlex.join(words)


def main_script() -> tuple[str | None, str | None]:
    """Return the main script's name, if it was run with -m, and its file, if it has one."""
    script = sys.modules["__main__"]
    spec, file = getattr(script, "__spec__", None), getattr(script, "__file__", None)
    name = spec.name.removesuffix(".__main__") if spec and spec.name != "__main__" else None
    return name, os.path.abspath(file) if file and os.path.isfile(file) else None


def launcher(is_script: bool) -> list[str]:
    """Return the words that start the main script or, if it is not the runner's, the runner."""
    name, file = main_script()
    python = _as_typed(sys.executable)
    if not is_script or not file:
        return [python, "-m", "kit.testing"]
    if name:
        return [python, "-m", name]
    return [python, sys.argv[0]] if file.endswith(".py") else [_as_typed(file)]


def _as_typed(program: str) -> str:
    """Return a program's bare name if that is what the search path finds."""
    name = os.path.basename(program)
    on_path = (os.path.join(folder, name) for folder in os.get_exec_path())
    return name if next(filter(os.path.exists, on_path), None) == program else program
