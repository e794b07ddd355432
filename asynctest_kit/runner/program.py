"""main(), the runner's entry point."""

import itertools
import os
import sys
import unittest
from collections.abc import Callable, Iterable, Sequence
from types import ModuleType
from typing import Any, TypedDict, Unpack

from asynctest_kit.exiting import limit_waits_at_exit
from asynctest_kit.runner.collect.loading import offers_tests
from asynctest_kit.runner.collect.selection import Focus
from asynctest_kit.runner.core import options
from asynctest_kit.runner.core.invocation import Invocation, Sources, launcher
from asynctest_kit.runner.core.private_apis import interpreter_flags
from asynctest_kit.runner.core.records import EXIT_FAILED, EXIT_INTERRUPTED
from asynctest_kit.runner.session import Outcome, Session

# The other keyword arguments of main() are defaults for flags.
_NOT_FLAGS = ("module", "defaultTest", "argv", "testRunner", "testLoader", "exit")

#: In a child process of the runner: what the nth call of main() does in place of a run.
child_tasks: dict[int, Callable[[Invocation], int]] = {}
_calls = itertools.count()


class MainArguments(TypedDict, total=False):
    """The keyword arguments of unittest.main."""

    module: ModuleType | str | None
    defaultTest: str | Iterable[str] | None
    argv: Sequence[str] | None
    testRunner: Any
    testLoader: unittest.TestLoader
    exit: bool
    verbosity: int
    failfast: bool | None
    catchbreak: bool | None
    buffer: bool | None
    warnings: str | None
    tb_locals: bool
    durations: int | None


def main(**kwargs: Unpack[MainArguments]) -> Outcome:
    """Run the tests that the command line names, and exit with their status.

    With no names it runs the calling script's `all()` suite, else the script's own tests, else
    the tests that it finds below the current folder. It takes the keyword arguments of
    `unittest.main`, and flags win over them. With `exit=False` it returns an object that has
    `result` and `exit_status`.
    """
    if unknown := sorted(kwargs.keys() - MainArguments.__annotations__.keys()):
        raise TypeError(
            f"main() got an unexpected keyword argument {unknown[0]!r}. "
            f"It takes {', '.join(MainArguments.__annotations__)}."
        )
    invocation = _make_invocation(kwargs)
    if invocation.call in child_tasks:
        outcome = Outcome(unittest.TestResult(), child_tasks.pop(invocation.call)(invocation))
    elif child_tasks:
        return Outcome(unittest.TestResult(), 0)  # the parent has already made this call
    else:
        outcome = _run(invocation)
        if not kwargs.get("exit", True):
            return outcome
    limit_waits_at_exit()
    sys.exit(outcome.exit_status)


def _run(invocation: Invocation) -> Outcome:
    try:
        if invocation.options.self_check:
            return Outcome(unittest.TestResult(), _run_self_check())
        if invocation.options.autoreload:
            from asynctest_kit.runner.watch.watcher import Watcher

            return Outcome(unittest.TestResult(), Watcher(invocation).run())
        return Session(invocation, Focus()).run()
    except options.CannotRun as refusal:
        print(refusal, file=sys.stderr)
        return Outcome(unittest.TestResult(), EXIT_FAILED)
    except KeyboardInterrupt:
        return Outcome(unittest.TestResult(), EXIT_INTERRUPTED)


def _run_self_check() -> int:
    import subprocess

    # In a process of its own, as the runner imports none of the checks.
    return subprocess.call([sys.executable, *interpreter_flags(), "-m", "asynctest_kit.self_check"])


def _make_invocation(given: MainArguments) -> Invocation:
    script = sys.modules["__main__"]
    default = given.get("defaultTest") or ()
    default_names = [default] if isinstance(default, str) else list(default)
    module = given.get("module", script if default_names or offers_tests(script) else None)
    sources = Sources(module, default_names, given.get("testLoader", unittest.defaultTestLoader))
    argv, runner = given.get("argv"), given.get("testRunner")
    needs_script = (
        argv is None
        or module in (script, "__main__")
        or sources.loader is not unittest.defaultTestLoader
        or runner is not None
    )
    words = launcher(needs_script)
    parsed = options.parse(
        " ".join([os.path.basename(words[0]), *words[1:]]).replace("%", "%%"),
        (sys.argv if argv is None else argv)[1:],
        {
            name: value
            for name, value in given.items()
            if name not in _NOT_FLAGS and value is not None
        },
    )
    returns = not given.get("exit", True)
    return Invocation(parsed, sources, runner, words, needs_script, next(_calls), returns)
