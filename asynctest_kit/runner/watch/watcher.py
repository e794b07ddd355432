"""The watcher: it waits for saves and starts runs. It runs no test, so no test can crash it."""

import os
import signal
import subprocess
import tempfile
import time
from contextlib import ExitStack, suppress
from fnmatch import fnmatch
from typing import Any

from asynctest_kit.runner.core.installed import is_installed
from asynctest_kit.runner.core.invocation import Invocation, main_script
from asynctest_kit.runner.core.records import EXIT_INTERRUPTED
from asynctest_kit.runner.core.streams import StandardStreams
from asynctest_kit.runner.processes import children, messages
from asynctest_kit.runner.reports.console import CYAN, RED, painter
from asynctest_kit.runner.watch.files import WatchedFiles
from asynctest_kit.runner.watch.freshness import drop_bytecode
from asynctest_kit.runner.watch.import_graph import ImportGraph
from asynctest_kit.runner.watch.keyboard import Keyboard
from asynctest_kit.runner.watch.run_starter import ForkedRun, RunStarter

_POLL_SECONDS = 0.03
_RESTART_GRACE_SECONDS = 2.0
_EXIT_GRACE_SECONDS = 6.0


class Watcher:
    """The watcher's main loop."""

    def __init__(self, invocation: Invocation) -> None:
        self._options = invocation.options
        self._config = children.describe(invocation)
        self._streams = StandardStreams()
        self._keyboard = Keyboard()
        self._graph = ImportGraph()
        self._run: children.Child | ForkedRun | None = None
        #: The changes that no run has tested to the end. None stands for everything.
        self._untested: set[str] | None = None
        #: WatchedFiles that appeared during this run, and that its tests may have made.
        self._deferred: set[str] = set()
        self._known: set[str] = set()
        self._contents: dict[str, int | None] = {}
        self._ctrl_c_count = 0

    def run(self) -> int:
        """Watch until Ctrl-C, and return the exit status."""
        with ExitStack() as stack:
            for name in ("SIGINT", "SIGTERM", "SIGHUP"):
                if (number := getattr(signal, name, None)) and (
                    name == "SIGINT" or signal.getsignal(number) != signal.SIG_IGN
                ):
                    stack.callback(signal.signal, number, signal.signal(number, self._on_signal))
            stack.enter_context(self._streams)
            folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="kit-watch-"))
            self._notes_path = os.path.join(folder, "notes")
            self._files = WatchedFiles(self._options)
            stack.callback(self._files.close)
            if (script := main_script()[1]) and not is_installed(script):
                self._files.add([os.path.realpath(script)])
            stdin = None if self._keyboard.is_terminal else subprocess.DEVNULL
            self._starter = RunStarter(self._config, folder, stdin, self._say)
            stack.callback(self._starter.close)
            stack.callback(self._stop_run, _EXIT_GRACE_SECONDS)
            self._start_run()
            self._graph.update(self._files.stamps)
            while not self._ctrl_c_count:
                self._step()
            self._streams.erase_progress()
        return EXIT_INTERRUPTED

    def _on_signal(self, *_: object) -> None:
        self._ctrl_c_count += 1

    def _say(self, text: str, colour: str = CYAN) -> None:
        self._streams.report(painter(self._streams)(text, colour) + "\n")

    def _step(self) -> None:
        changed = self._saves(self._files.changes(_POLL_SECONDS))
        if self._run:
            self._read_notes()
            if (status := self._run.poll()) is not None:
                changed |= self._saves(self._files.changes_so_far())
                self._conclude(status)
        if not self._run:
            self._starter.check_server()
            changed |= {path for path in self._deferred if self._has_new_content(path)}
            self._deferred.clear()
        if changed:
            names = sorted(map(os.path.relpath, changed))
            more = f" and {len(names) - 3} more" if len(names) > 3 else ""
            self._restart(f"Changed: {', '.join(names[:3])}{more}", changed)
        elif not (self._run and self._keyboard.is_terminal) and self._keyboard.pressed_enter():
            self._restart("Enter", None)

    def _saves(self, changed: set[str]) -> set[str]:
        """Leave out what the running tests seem to have written, or they would never finish."""
        saves = set()
        for path in changed:
            drop_bytecode(path)
            is_test = fnmatch(os.path.basename(path), self._options.pattern)
            if self._run and path not in self._known and not is_test:
                self._deferred.add(path)
            elif self._has_new_content(path) or not self._run:
                saves.add(path)
        return saves

    def _has_new_content(self, path: str) -> bool:
        try:
            with open(path, "rb") as file:
                content = hash(file.read())
        except OSError:
            content = None
        before = self._contents.get(path, 0 if path in self._known else None)
        self._contents[path] = content
        return content != before

    def _restart(self, cause: str, changed: set[str] | None) -> None:
        if self._run:
            self._read_notes()
            cause += "" if "reported" in self._facts else " (the last run was stopped)"
            self._notes.close()
            with suppress(OSError):
                os.unlink(self._notes_path)  # which tells the run to leave out its summary
        self._stop_run(_RESTART_GRACE_SECONDS)
        self._streams.erase_progress()
        self._say(f"\n[{time.strftime('%H:%M:%S')}] {cause}")
        for path in changed or ():
            drop_bytecode(path)  # the stopped run may have written it again
        everything = changed is None or self._untested is None
        self._untested = None if everything else {*(self._untested or ()), *(changed or ())}
        if not self._ctrl_c_count:
            self._start_run()

    def _start_run(self) -> None:
        affected = None
        if self._untested is not None:
            self._graph.update(self._files.stamps)
            affected = {path: list(self._graph.affected_by(path)) for path in self._untested}
        self._known = set(self._files.stamps)
        self._facts: dict[str, Any] = {"installed": []}
        self._notes = open(self._notes_path, "w+b")  # noqa: SIM115
        self._run = self._starter.start({"notes": self._notes_path, "affected": affected})

    def _read_notes(self) -> None:
        files = []
        lines = self._notes.readlines()
        if lines and not lines[-1].endswith(b"\n"):  # it is still being written
            self._notes.seek(-len(lines[-1]), os.SEEK_CUR)
        for kind, data in messages.decode(lines):
            if kind == "project_file":
                files.append(data)
            elif kind == "installed":
                self._facts[kind] += data
            else:
                self._facts[kind] = data
                if kind == "reported" and data:
                    self._untested = set()
        self._known.update(path for path in files if path not in self._files.stamps)
        self._files.add(files)

    def _conclude(self, status: int) -> None:
        self._read_notes()
        self._stop_run(0)
        if reason := self._facts.get("needs_cold_start"):
            self._say(f"{reason}: starting afresh.")
            self._start_run()
            return
        if "reported" not in self._facts or status < 0:
            self._say(f"\nThe run {children.describe_exit(status)} before its end.", RED)
        self._say("Waiting for changes. Enter runs all the tests, Ctrl-C quits.")

    def _stop_run(self, grace: float) -> None:
        """Give the run time for its cleanups, unless Ctrl-C is pressed again; then kill it."""
        if not (run := self._run):
            return
        if run.poll() is None and "reported" not in self._facts:
            run.interrupt()
        deadline, presses = time.monotonic() + grace, self._ctrl_c_count
        while run.poll() is None and time.monotonic() < deadline and presses == self._ctrl_c_count:
            time.sleep(0.005)
        run.kill()
        self._run = None
        self._notes.close()
        self._keyboard.restore()
        self._starter.learn(self._facts.get("project", {}))
        if "needs_cold_start" in self._facts:
            self._starter.forget()
        elif not self._ctrl_c_count:
            self._starter.keep_warm(self._facts["installed"])
