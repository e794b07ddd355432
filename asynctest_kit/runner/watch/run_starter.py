"""Start each run as cheaply as is safe: by a fork of a warm process, or in a new interpreter."""

import os
import signal
import socket
import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

from asynctest_kit.runner.core.ids import scopes
from asynctest_kit.runner.processes import messages
from asynctest_kit.runner.processes.children import Child, ChildConfig, signal_group

# The system libraries of macOS do not survive a fork.
_CAN_FORK = hasattr(os, "fork") and sys.platform != "darwin"
_PATIENCE_SECONDS = 20.0


class _Server:
    """The watcher's end of a fork server."""

    def __init__(self, config: ChildConfig, path: str, stdin: int | None) -> None:
        self._channel, far_end = socket.socketpair()
        with far_end:
            number = far_end.fileno()
            self._child = Child({**config, "fork_server": number}, path, (number,), stdin=stdin)
        self._received = b""

    def tell(self, kind: str, data: object) -> None:
        try:
            self._channel.settimeout(_PATIENCE_SECONDS)
            self._channel.sendall(messages.encode(kind, data))
        except OSError:
            self._child.kill()

    def hear(self, timeout: float) -> tuple[str, Any]:
        """Return the next reply. Its kind is "nothing" after `timeout`, "gone" after a death."""
        self._channel.settimeout(timeout)
        while b"\n" not in self._received:
            try:
                if not (data := self._channel.recv(1 << 16)):
                    return "gone", None
            except (TimeoutError, BlockingIOError):
                return "nothing", None
            except OSError:
                return "gone", None
            self._received += data
        line, end, self._received = self._received.partition(b"\n")
        return next(messages.decode([line + end]))

    def close(self) -> None:
        self._child.kill()
        self._channel.close()


class ForkedRun:
    """A run that the server forked. It is used like a `Child`."""

    def __init__(self, server: _Server, pid: int) -> None:
        self._server = server
        self._pid = pid
        self._status: int | None = None

    def poll(self, timeout: float = 0.0) -> int | None:
        """Return the exit status, or None while the process runs."""
        if self._status is None:
            kind, status = self._server.hear(timeout)
            self._status = -signal.SIGKILL if kind == "gone" else status
        return self._status

    def interrupt(self) -> None:
        """Do to the group what Ctrl-C would."""
        signal_group(self._pid, signal.SIGINT)

    def kill(self) -> None:
        """End the process and whatever it left running."""
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)  # it may not have its own group yet
        signal_group(self._pid, signal.SIGKILL)
        self.poll(_PATIENCE_SECONDS)


class RunStarter:
    """The starter of watched runs. It learns from each which modules to keep warm for the next."""

    def __init__(
        self, config: ChildConfig, folder: str, stdin: int | None, say: Callable[[str], None]
    ) -> None:
        self._config = config
        self._folder = folder
        self._stdin = stdin
        self._say = say
        self._forks = _CAN_FORK and not config["options"]["cold"] and not config["options"]["jobs"]
        self._server: _Server | None = None
        self._is_warming = False
        self._modules: dict[str, None] = {}
        self._refused: set[str] = set()
        self._project: dict[str, list[str]] = {"variables": [], "names": []}

    def start(self, rerun: ChildConfig) -> Child | ForkedRun:
        """Start a run with this config."""
        rerun = {**rerun, "learn": self._forks, "expected": None}
        while self._is_warming:
            self.check_server(_PATIENCE_SECONDS)
        if self._server:
            self._server.tell("run", {**rerun, "expected": self._project})
            kind, pid = self._server.hear(_PATIENCE_SECONDS)
            if kind == "forked":
                return ForkedRun(self._server, pid)
            if kind == "stale":
                self._say("An installed package has changed: starting afresh.")
                rerun["affected"] = None
            self.forget()
        path = os.path.join(self._folder, "run.json")
        return Child({**self._config, "rerun": rerun}, path, stdin=self._stdin)

    def keep_warm(self, modules: Iterable[str]) -> None:
        """Have the server import these too. Call it only between runs."""
        new = [name for name in modules if name not in self._modules]
        self._modules |= dict.fromkeys(new)
        if self._forks and self._modules and not self._server:
            path = os.path.join(self._folder, "server.json")
            self._server, new = _Server(self._config, path, self._stdin), list(self._modules)
        elif not (new := [name for name in new if self._refused.isdisjoint(scopes(name))]):
            return
        if self._server:
            self._is_warming = True
            wanted = [name for name in new if self._refused.isdisjoint(scopes(name))]
            self._server.tell("warm", [wanted, self._project["names"]])

    def check_server(self, timeout: float = 0.0) -> None:
        """See whether the server has finished importing, and replace it if that spoilt it."""
        if not (self._server and self._is_warming):
            return
        kind, refused = self._server.hear(timeout)
        if kind == "warmed" and not refused:
            self._is_warming = False
        elif kind == "warmed":
            for name, reason in refused.items():
                if reason:
                    self._say(f"{name} {reason}, so each run imports it again.")
            self._refused.update(refused)
            self.close()
            self.keep_warm([])
        elif kind == "gone" or timeout:
            self._say("Imports cannot be kept warm here, so each run starts a new interpreter.")
            self._forks = False
            self.close()

    def learn(self, project: Mapping[str, list[str]]) -> None:
        """Note the variables that the project sets on import, and its top-level modules' names."""
        for key, found in project.items():
            self._project[key] = sorted({*self._project[key], *found})

    def forget(self) -> None:
        """Drop the server and what it was told to import."""
        self._modules.clear()
        self.close()

    def close(self) -> None:
        """End the server."""
        if self._server:
            self._server.close()
        self._server, self._is_warming = None, False
