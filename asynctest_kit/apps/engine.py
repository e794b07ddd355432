"""`Engine`: the base class of every live server, which wraps a library's own server."""

import socket
import ssl
import sys
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

from asynctest_kit.apps.error_capture import ErrorCapture, claim_request
from asynctest_kit.apps.framework import AppKind
from asynctest_kit.apps.running_calls import RunningCalls
from asynctest_kit.introspection.real_time import wall_time
from asynctest_kit.patches.replacing import replace


class Engine(ABC):
    """A server for one app on a listening socket, which stays the caller's to close."""

    #: The underlying library's own server, runner or configuration.
    native: Any = None

    def __init__(
        self,
        app: Any,
        kind: AppKind,
        sock: socket.socket,
        ssl_context: ssl.SSLContext | None,
        options: Mapping[str, Any],
    ) -> None:
        self.app = app
        self.kind = kind
        self.sock = sock
        self.ssl_context = ssl_context
        self.options = options
        self.calls = RunningCalls()
        self._port = sock.getsockname()[1]

    def claim(self, peer: Any) -> ErrorCapture:
        """Return the capture for a request that has just come from the address `peer`."""
        return claim_request(peer[1] if peer else 0, self._port, self.calls.lost)

    @abstractmethod
    async def start(self) -> None:
        """Start accepting connections. On failure, leave nothing behind."""

    @abstractmethod
    def stop_accepting(self) -> None:
        """Take the listening socket off the loop."""

    @abstractmethod
    async def disconnect(self) -> None:
        """Drop every open connection, without waiting for any peer."""

    async def settle(self) -> None:
        """Return to the state of a new server: no connection, and no handler at work."""
        await self.disconnect()
        await self.calls.drain()

    async def stop(self) -> None:
        """End the connections and handlers of a server that has stopped accepting."""
        await self.settle()


def check_options(options: Mapping[str, Any], known: Collection[str], server: str) -> None:
    """Refuse the options that `server` would not honour."""
    if unknown := [name for name in options if name not in known]:
        raise ValueError(
            f"The server options {unknown} do not apply to {server}. "
            f"These do: {', '.join(sorted(known))}."
        )


def use_real_clock(module: ModuleType, *functions: str) -> None:
    """Keep these functions of a server's `module` from calling a test's mock of `time.time`."""
    if getattr(module, "time", None) is time:
        replace(module, "time", _TimeModule(functions))


class _TimeModule:
    """A stand-in for the `time` module, whose `time()` is the real one for some callers."""

    def __init__(self, callers: Collection[str]) -> None:
        self._callers = callers

    def __getattr__(self, name: str) -> Any:
        if name == "time" and sys._getframe(1).f_code.co_name in self._callers:
            return wall_time
        return getattr(time, name)
