"""The connections that Python code sends and receives on, and whether an answer is due on one."""

import _thread
import contextlib
import math
import socket
import threading
import weakref
from collections.abc import Callable
from typing import Any

from asynctest_kit.clocks import linux
from asynctest_kit.introspection.real_time import now
from asynctest_kit.patches.replacing import after_each_call, undo_all

#: Real seconds that a server outside the test gets to answer, and then to send more.
ANSWER_WAIT = 2.0
MORE_DATA_WAIT = 0.1

_SENDS = [name for name in ("send", "sendall", "sendmsg") if hasattr(socket.socket, name)]
_RECEIVES = ["recv", "recv_into"]
#: The methods of a socket that show its traffic.
WATCHED_CALLS = _SENDS + _RECEIVES

#: One end of a connection: a port, or the path of a Unix socket.
End = int | str | bytes


def end_of(address: Any) -> End:
    """Return the part of a socket's address that tells one server on a machine from another."""
    return address[1] if isinstance(address, tuple) else address  # type: ignore[no-any-return]


def describe(address: Any) -> str:
    """Name the server at `address`."""
    return f"{address[0]}:{address[1]}" if isinstance(address, tuple) else repr(address)


class Connections:
    """The traffic on Python's sockets from now until `close`."""

    def __init__(self, sees_kernel: bool) -> None:
        #: Where the test's own servers listen, and the servers that it said not to wait for.
        self.own_ends: set[End] = set()
        self.ignored_ends: set[End] = set()
        #: The last server that had not answered when its time was up.
        self.gave_up_on = ""
        self._sees_kernel = sees_kernel
        self._in_transit_until = 0.0
        self._seen: dict[int, weakref.ref[socket.socket]] = {}
        # For the loop's sockets: when each last had traffic, and whether that was a send.
        self._talking: dict[int, tuple[float, bool]] = {}
        self._threads: dict[int, tuple[int, float]] = {}
        self._served_ends: set[End] = set()
        self._undo = [
            after_each_call(socket.socket, "listen", self._on_listen),
            after_each_call(socket.socket, "accept", self._on_accept),
        ]
        for name in _SENDS:
            self._undo.append(after_each_call(socket.socket, name, self._on_send))
        for name in _RECEIVES:
            self._undo.append(after_each_call(socket.socket, name, self._on_receive))

    def close(self) -> None:
        """Stop watching."""
        undo_all(self._undo)

    def socket_at(self, descriptor: int) -> socket.socket | None:
        """Return the open socket with that number, if Python code has sent or received on it."""
        reference = self._seen.get(descriptor)
        connection = None if reference is None else reference()
        return connection if connection is not None and connection.fileno() == descriptor else None

    def is_outside(self, here: Any, there: Any) -> bool:
        """Tell whether a connection between these addresses leads to a server to wait for."""
        ends = end_of(here), end_of(there)
        # The other end of a socket pair has no name.
        return bool(ends[1]) and self.own_ends.isdisjoint(ends) and ends[1] not in self.ignored_ends

    def are_moving_data(self) -> bool:
        """Tell whether data that was sent has yet to arrive."""
        return self._in_transit_until > now()

    def awaited_peer(self, is_sure_to_answer: Callable[[], bool]) -> str:
        """Name an outside server that the loop expects data from, or give ""."""
        for descriptor, (moment, was_send) in self._talking.copy().items():
            if peer := self._outside_peer(descriptor):
                if now() - moment < (ANSWER_WAIT if was_send else MORE_DATA_WAIT):
                    return peer
                if was_send and is_sure_to_answer():
                    return peer
                if was_send:
                    self.gave_up_on = peer
            del self._talking[descriptor]
        return ""

    def is_asking(self, thread: threading.Thread) -> bool:
        """Tell whether `thread` expects data from an outside server."""
        descriptor, until = self._threads.get(thread.ident or 0, (-1, 0.0))
        return until > now() and bool(self._outside_peer(descriptor))

    def _outside_peer(self, descriptor: int) -> str:
        if (connection := self.socket_at(descriptor)) is None:
            return ""
        try:
            here, there = connection.getsockname(), connection.getpeername()
        except OSError:
            return ""  # not connected
        is_client = end_of(here) not in self._served_ends
        return describe(there) if is_client and self.is_outside(here, there) else ""

    def _on_listen(self, listener: socket.socket) -> None:
        self.own_ends.add(end_of(listener.getsockname()))

    def _on_accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):  # another thread has closed it
            self._served_ends.add(end_of(listener.getsockname()))

    def _on_send(self, connection: socket.socket) -> None:
        self._note(connection, True)
        if self._sees_kernel and not connection.getblocking() and linux.is_held_back(connection):
            self._in_transit_until = now() + MORE_DATA_WAIT

    def _on_receive(self, connection: socket.socket) -> None:
        self._note(connection, False)
        if self._in_transit_until > (moment := now()):
            self._in_transit_until = moment + MORE_DATA_WAIT

    def _note(self, connection: socket.socket, is_send: bool) -> None:
        descriptor, moment = connection.fileno(), now()
        self._seen[descriptor] = weakref.ref(connection)
        if connection.getblocking():
            until = math.inf if is_send else moment + ANSWER_WAIT
            self._threads[_thread.get_ident()] = descriptor, until
        else:
            self._talking[descriptor] = moment, is_send
