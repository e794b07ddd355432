"""A process that imports installed packages once, and forks for each run.

It never runs the project's code, and never forks with a second thread or a changed package.
"""

import gc
import importlib
import os
import socket
import sys
import threading
from collections.abc import Iterable
from typing import Any

from asynctest_kit.runner.core.ids import scopes
from asynctest_kit.runner.core.installed import is_installed, package_folders
from asynctest_kit.runner.processes import messages
from asynctest_kit.runner.processes.children import die_with_parent
from asynctest_kit.runner.watch.freshness import Stamp, drop_bytecode, stamp
from asynctest_kit.runner.watch.import_observer import ImportObserver


class _WarmImports(ImportObserver):
    """The installed modules that the server has imported, and the state of their files."""

    def __init__(self) -> None:
        files = [getattr(module, "__file__", None) for module in list(sys.modules.values())]
        self._stamps: dict[str, Stamp | None] = {
            path: stamp(path) for path in [*package_folders(), *filter(None, files)]
        }
        self._project_names: set[str] = set()
        self._reached_project = False

    def found(self, name: str, file: str) -> None:
        # A run may have more folders on its path, where it finds the name first.
        if name in self._project_names or not is_installed(file):
            self._reached_project = True
            raise ImportError(f"{name} belongs to the project.")
        self._stamps[file] = stamp(file)

    def warm(self, names: Iterable[str], project_names: Iterable[str]) -> dict[str, str]:
        """Import the modules. Return those that made this process unfit to fork, with why."""
        refused: dict[str, str] = {}
        self._project_names = set(project_names)
        sys.meta_path.insert(0, self)
        for name in names:
            if not refused.keys().isdisjoint(scopes(name)):
                continue
            self._reached_project = False
            try:
                importlib.import_module(name)
            except BaseException:
                refused[name] = ""  # it needs the project to have set something up
            if self._reached_project:
                refused[name] = "imports the project's code"
            if _thread_count() > 1:
                return refused | {name: "starts a thread"}
        sys.meta_path.remove(self)
        gc.freeze()  # or each run's first collection would copy every page
        return refused

    def have_changed(self) -> bool:
        """Tell whether anything was installed, removed or edited since it was imported."""
        changed = [path for path, known in self._stamps.items() if stamp(path) != known]
        for path in changed:
            drop_bytecode(path)
        return bool(changed)


def _thread_count() -> int:
    try:
        return len(os.listdir("/proc/self/task"))  # this sees the threads of C libraries too
    except OSError:
        return threading.active_count()


def serve(descriptor: int) -> Any:
    """Obey the watcher. Return only in a forked process, with the config for its run."""
    imports = _WarmImports()
    with socket.socket(fileno=descriptor) as channel, channel.makefile("rb") as commands:

        def reply(kind: str, data: object = None) -> None:
            channel.sendall(messages.encode(kind, data))

        for kind, data in messages.decode(commands):
            if kind == "warm":
                reply("warmed", imports.warm(*data))
            elif imports.have_changed():
                reply("stale")
            else:
                sys.stdout.flush()
                far_end, parent_pipe = os.pipe()
                if not (pid := os.fork()):
                    os.setsid()
                    os.close(parent_pipe)
                    die_with_parent(far_end)
                    importlib.invalidate_caches()
                    return data
                os.close(far_end)
                reply("forked", pid)
                reply("exited", os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
                os.close(parent_pipe)
    os._exit(0)
