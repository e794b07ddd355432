"""Start processes that see the same tests as this one, and make sure that they end."""

import json
import os
import signal
import subprocess
import sys
import unittest
from contextlib import suppress
from types import ModuleType
from typing import Any

from asynctest_kit.runner.core.invocation import (
    START_ARGUMENTS,
    START_FOLDER,
    Invocation,
    main_script,
)
from asynctest_kit.runner.core.options import CannotRun
from asynctest_kit.runner.core.private_apis import interpreter_flags

# The path comes first, so that the child finds this copy of the kit however it was found here.
_BOOTSTRAP = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from asynctest_kit.runner.child_main import enter; enter(sys.argv[1])"
)

ChildConfig = dict[str, Any]


def describe(invocation: Invocation) -> ChildConfig:
    """Return, as JSON data, what a child needs in order to make the same invocation."""
    name, file = main_script()
    module = invocation.sources.module
    module_name = module.__name__ if isinstance(module, ModuleType) else module
    has_own_parts = invocation.runner or invocation.sources.loader is not unittest.defaultTestLoader
    if not file and (module_name == "__main__" or has_own_parts):
        raise CannotRun("-j and --autoreload start the program again, so it must be in a file.")
    return {
        "options": vars(invocation.options),
        "script": [name, file] if invocation.needs_script and file else None,
        "argv": START_ARGUMENTS,
        "call": invocation.call,
        "module": module_name,
        "default_names": invocation.sources.default_names,
        "launcher": invocation.launcher,
        "folder": os.getcwd(),
    }


class Child:
    """A child process in a group of its own, which Ctrl-C reaches only through the parent."""

    def __init__(
        self, config: ChildConfig, path: str, keep_open: tuple[int, ...] = (), **popen: Any
    ) -> None:
        self._parent_pipe: int | None = None
        if sys.platform == "linux":
            far_end, self._parent_pipe = os.pipe()
            config, keep_open = {**config, "parent_pipe": far_end}, (*keep_open, far_end)
        if sys.platform == "win32":
            popen["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
        with open(path, "w", encoding="ascii") as file:
            json.dump(config, file)
        self.process = subprocess.Popen(
            [sys.executable, *interpreter_flags(), "-c", _BOOTSTRAP, path, *map(str, sys.path)],
            cwd=START_FOLDER,
            start_new_session=True,
            pass_fds=keep_open,
            **popen,
        )
        if self._parent_pipe is not None:
            os.close(config["parent_pipe"])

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
        if self._parent_pipe is not None:
            os.close(self._parent_pipe)
            self._parent_pipe = None


def signal_group(leader: int, number: int) -> None:
    """Signal a process group, if anything is left of it."""
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, number)


def die_with_parent(descriptor: int) -> None:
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
