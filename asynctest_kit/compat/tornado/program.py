"""`main`: the kit's runner, behind Tornado's option parsing and log format."""

import signal
import sys
from typing import Any

_HARD_INTERRUPT = "exception_on_interrupt"


def main(**kwargs: Any) -> Any:
    """Run the tests that the command line names, else the script's `all()` suite.

    Flags that `tornado.options` defines go there, and the others to the kit's runner. The keyword
    arguments are those of `unittest.main`.
    """
    from tornado.options import options

    from asynctest_kit import runner

    if _HARD_INTERRUPT not in options:
        options.define(_HARD_INTERRUPT, True, help="if false, Ctrl-C ends the process at once")
    given = sys.argv
    program, *arguments = kwargs.pop("argv", None) or given
    tornados = [each for each in arguments if _option_name(each) in options]
    options.parse_command_line([program, *tornados])
    if not options[_HARD_INTERRUPT]:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Given argv=, the runner would start its workers without the script that defines the options.
    sys.argv = [program, *(each for each in arguments if each not in tornados)]
    try:
        return runner.main(**kwargs)
    finally:
        sys.argv = given


def _option_name(argument: str) -> str:
    # Both have these two. Tornado's --logging takes its value only after a "=".
    if not argument.startswith("--") or argument in ("--help", "--logging"):
        return ""
    return argument[2:].partition("=")[0]
