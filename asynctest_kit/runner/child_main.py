"""Where a child process begins: a worker, a run of the watcher, or the watcher's fork server."""

import faulthandler
import json
import os
import runpy
import signal
import sys
from collections.abc import Callable

from asynctest_kit.runner import program
from asynctest_kit.runner.children import Brief, hold_lifeline
from asynctest_kit.runner.loading import Origin
from asynctest_kit.runner.options import Options
from asynctest_kit.runner.request import START_ARGUMENTS, Request
from asynctest_kit.runner.session import Session
from asynctest_kit.runner.shutdown import limit_waits_at_exit
from asynctest_kit.runner.watch.rerun import Rerun


def enter(path: str) -> None:
    """Do what the brief in this file says, and exit."""
    with open(path, "rb") as file:
        brief: Brief = json.load(file)
    if "lifeline" in brief:
        hold_lifeline(brief["lifeline"])
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    sys.argv[:] = START_ARGUMENTS[:] = brief["argv"]
    try:
        if "fork_server" in brief:
            from asynctest_kit.runner.watch.fork_server import serve

            brief["rerun"] = serve(brief["fork_server"])  # returns in each forked process
        _reach_main(brief, _task(brief))
    except KeyboardInterrupt:
        sys.exit(130)


def _task(brief: Brief) -> Callable[[Request], int]:
    faulthandler.enable()
    rerun = Rerun(brief["rerun"]) if brief.get("rerun") else None
    if "worker" in brief:
        from asynctest_kit.runner.parallel.worker import Worker

        return Worker(brief["worker"], rerun).run
    return lambda request: Session(request, rerun).run().exit_status


def _reach_main(brief: Brief, task: Callable[[Request], int]) -> None:
    """Call `task` with the parent's request, by way of the main script if it has a part in it."""
    options = Options(**brief["options"])

    def perform(request: Request) -> int:
        os.chdir(brief["folder"])
        return task(request._replace(options=options, launcher=brief["launcher"]))

    if not brief["script"]:
        origin = Origin(brief["module"], brief["default_names"])
        status = perform(Request(options, origin, None, (), needs_script=False, call=0))
        limit_waits_at_exit()
        sys.exit(status)
    program.assignments[brief["call"]] = perform
    name, file = brief["script"]
    if name:
        sys.modules.pop(name, None)  # runpy warns if the fork server has imported it
        runpy.run_module(name, run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(file, run_name="__main__")
    sys.exit(f"{file} did not call main() when it was started again.")
