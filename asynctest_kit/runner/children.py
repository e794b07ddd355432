"""Start processes that see the same tests as this one, and make sure that they end."""

import json
import os
import signal
import subprocess
import sys
from types import ModuleType
from typing import Any

from asynctest_kit.runner.internals import interpreter_flags
from asynctest_kit.runner.options import CannotRun
from asynctest_kit.runner.request import START_ARGUMENTS, START_FOLDER, Request, main_script

# The path comes first, so that the child finds this copy of the kit however it was found here.
_BOOTSTRAP = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from asynctest_kit.runner.child_main import enter; enter(sys.argv[1])"
)

Brief = dict[str, Any]


def describe(request: Request) -> Brief:
    """Return, as JSON data, what a child needs in order to make the same request."""
    name, file = main_script()
    module = request.origin.module
    module_name = module.__name__ if isinstance(module, ModuleType) else module
    if not file and (module_name == "__main__" or request.has_custom_parts):
        raise CannotRun("-j and --autoreload start the program again, so it must be in a file.")
    return {
        "options": vars(request.options),
        "script": [name, file] if request.needs_script and file else None,
        "argv": START_ARGUMENTS,
        "call": request.call,
        "module": module_name,
        "default_names": request.origin.default_names,
        "launcher": request.launcher,
        "folder": os.getcwd(),
    }


class Child:
    """A process in a group of its own: Ctrl-C reaches it only when the parent passes it on."""

    def __init__(
        self, brief: Brief, path: str, keep_open: tuple[int, ...] = (), **popen: Any
    ) -> None:
        self._lifeline: int | None = None
        if sys.platform == "linux":
            far_end, self._lifeline = os.pipe()
            brief, keep_open = {**brief, "lifeline": far_end}, (*keep_open, far_end)
        if sys.platform == "win32":
            popen["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
        with open(path, "w", encoding="ascii") as file:
            json.dump(brief, file)
        self.process = subprocess.Popen(
            [sys.executable, *interpreter_flags(), "-c", _BOOTSTRAP, path, *map(str, sys.path)],
            cwd=START_FOLDER,
            start_new_session=True,
            pass_fds=keep_open,
            **popen,
        )
        if self._lifeline is not None:
            os.close(brief["lifeline"])

    def poll(self) -> int | None:
        """Return the exit status, or None while the process runs."""
        return self.process.poll()

    def interrupt(self) -> None:
        """Do to the group what Ctrl-C would."""
        if sys.platform == "win32":
            self.process.send_signal(signal.CTRL_BREAK_EVENT)
        else:
            signal_group(self.process.pid, signal.SIGINT)

    def kill(self) -> None:
        """End the process and whatever it left running."""
        if sys.platform != "win32":
            signal_group(self.process.pid, signal.SIGKILL)
        self.process.kill()
        self.process.wait()
        if self._lifeline is not None:
            os.close(self._lifeline)
            self._lifeline = None


def signal_group(leader: int, number: int) -> None:
    """Signal a process group, if anything is left of it."""
    try:
        os.killpg(leader, number)
    except (ProcessLookupError, PermissionError):
        pass


def hold_lifeline(descriptor: int) -> None:
    """Have Linux kill this process group when the pipe's other end closes.

    That happens however the parent ends, and needs no help from an interpreter that may be stuck.
    """
    if sys.platform == "linux":
        import fcntl

        os.set_inheritable(descriptor, False)
        fcntl.fcntl(descriptor, fcntl.F_SETOWN, -os.getpgrp())
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGKILL)
        fcntl.fcntl(descriptor, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
        try:
            os.read(descriptor, 1)
        except BlockingIOError:
            return
        os._exit(1)  # the parent had already gone


def describe_exit(status: int) -> str:
    """Finish the sentence "The process ..." for an exit status as subprocess gives it."""
    if status >= 0:
        return f"exited with status {status}"
    names = {member.value: member.name for member in signal.Signals}
    return f"was killed by {names.get(-status, f'signal {-status}')}"
