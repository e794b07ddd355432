"""The entry point of a child process: a worker, a watched run, or the watcher's fork server."""

import faulthandler
import json
import os
import runpy
import signal
import sys
from collections.abc import Callable

from asynctest_kit.exiting import limit_waits_at_exit
from asynctest_kit.runner import program
from asynctest_kit.runner.collect.selection import Focus
from asynctest_kit.runner.core.invocation import START_ARGUMENTS, Invocation, Sources
from asynctest_kit.runner.core.options import Options
from asynctest_kit.runner.processes.children import ChildConfig, die_with_parent
from asynctest_kit.runner.session import Session
from asynctest_kit.runner.watch.watched_run import WatchedRun


def enter(path: str) -> None:
    """Do what the config in this file says, and exit."""
    with open(path, "rb") as file:
        config: ChildConfig = json.load(file)
    if "parent_pipe" in config:
        die_with_parent(config["parent_pipe"])
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if sys.platform == "win32":
        signal.signal(signal.SIGBREAK, signal.default_int_handler)
    sys.argv[:] = START_ARGUMENTS[:] = config["argv"]
    try:
        if "fork_server" in config:
            from asynctest_kit.runner.watch.fork_server import serve

            config["rerun"] = serve(config["fork_server"])  # returns in each forked process
        _reach_main(config, _task(config))
    except KeyboardInterrupt:
        sys.exit(130)


def _task(config: ChildConfig) -> Callable[[Invocation], int]:
    faulthandler.enable()
    focus = WatchedRun(config["rerun"]) if config.get("rerun") else Focus()
    if "worker" in config:
        from asynctest_kit.runner.parallel.worker import Worker

        return Worker(config["worker"], focus).run
    return lambda invocation: Session(invocation, focus).run().exit_status


def _reach_main(config: ChildConfig, task: Callable[[Invocation], int]) -> None:
    """Call `task` with the parent's invocation, through the main script if that is needed."""
    options = Options(**config["options"])

    def perform(invocation: Invocation) -> int:
        os.chdir(config["folder"])
        return task(
            invocation._replace(options=options, launcher=config["launcher"], returns=False)
        )

    if not config["script"]:
        sources = Sources(config["module"], config["default_names"])
        status = perform(Invocation(options, sources, None, (), needs_script=False, call=0))
        limit_waits_at_exit()
        sys.exit(status)
    program.child_tasks[config["call"]] = perform
    name, file = config["script"]
    if name:
        sys.modules.pop(name, None)  # runpy warns if the fork server has imported it
        runpy.run_module(name, run_name="__main__", alter_sys=True)
    else:
        runpy.run_path(file, run_name="__main__")
    sys.exit(f"{file} did not call main() when it was started again.")
