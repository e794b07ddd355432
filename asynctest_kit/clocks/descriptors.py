"""The descriptors that the loop watches for C code, whose sends and receives Python doesn't see."""

import _socket
import socket
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from asynctest_kit.clocks import linux
from asynctest_kit.clocks.connections import (
    ANSWER_WAIT,
    MORE_DATA_WAIT,
    Connections,
    describe,
    end_of,
)
from asynctest_kit.clocks.drivers import Purpose
from asynctest_kit.introspection.real_time import now

_INTERNET = (socket.AF_INET, socket.AF_INET6)
# Without this flag, a default timeout would change the mode of the owner's socket.
_AS_IT_IS = socket.SOCK_STREAM | getattr(socket, "SOCK_NONBLOCK", 0)


class _Borrowed(_socket.socket):
    """A view of a socket that someone else will close."""

    def __del__(self) -> None:
        pass


class Stream(NamedTuple):
    """A stream socket, and the addresses of its ends."""

    view: _Borrowed
    here: Any
    #: None while it is not connected.
    there: Any


def stream_at(descriptor: int) -> Stream | None:
    """Return the stream socket with that number, if it is one."""
    try:
        view = _Borrowed(-1, _AS_IT_IS, 0, descriptor)
        if view.getsockopt(socket.SOL_SOCKET, socket.SO_TYPE) != socket.SOCK_STREAM:
            return None
        here = view.getsockname()
    except OSError:
        return None  # not a socket
    try:
        return Stream(view, here, view.getpeername())
    except OSError:
        return Stream(view, here, None)


def is_listener(stream: Stream) -> bool:
    """Tell whether `stream` accepts connections."""
    try:
        return bool(stream.view.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN))
    except OSError:
        return bool(end_of(stream.here))  # macOS can't say


class Findings(NamedTuple):
    """What the watched descriptors show."""

    #: An outside server that data is expected from, or "".
    peer: str = ""
    #: Something in this process may signal the loop, such as a C library's thread.
    has_signals: bool = False
    #: A library does its I/O on sockets that the loop doesn't watch.
    has_hidden_sockets: bool = False


class Descriptors:
    """A judge of the sockets that `connections` knows nothing about."""

    def __init__(self, connections: Connections, sees_kernel: bool) -> None:
        self._connections = connections
        self._sees_kernel = sees_kernel
        self._waits: dict[int, tuple[object, float]] = {}
        self._traffic: dict[tuple[Any, Any], tuple[linux.Traffic, bool]] = {}

    def survey(self, watched: Mapping[int, object]) -> Findings:
        """Look at `watched`, which has a `Purpose` or a mark of the wait for each descriptor."""
        connections, peer, has_signals, has_hidden = self._connections, "", False, False
        earlier, self._waits = self._waits, {}
        streams = []
        for descriptor, wait in watched.items():
            if wait is Purpose.NOTIFICATIONS:
                continue
            if (known := connections.socket_at(descriptor)) and known.family in _INTERNET:
                continue
            stream = stream_at(descriptor)
            if stream is None or not (stream.here or stream.there):
                has_signals = True
                has_hidden |= not stream and self._sees_kernel and linux.is_event_file(descriptor)
            elif stream.there is None and is_listener(stream):
                connections.own_ends.add(end_of(stream.here))  # it may be older than the clock
            elif not known:
                mark, began = earlier.get(descriptor, (None, 0.0))
                self._waits[descriptor] = wait, began if mark is wait else now()
                streams.append((stream, *self._waits[descriptor]))
        for stream, wait, began in streams:
            if stream.there is None:
                peer = "a server that is being connected to" if _is_recent(began) else peer
            elif connections.is_outside(stream.here, stream.there) and (
                wait is Purpose.QUERY or self._expects_data(stream, began)
            ):
                peer = describe(stream.there)
        return Findings(peer, has_signals, has_hidden)

    def awaited_hidden_peer(self, patience: float) -> str:
        """Look at every TCP connection that C code has to another process, as `survey` does.

        If `patience` is not 0, data is expected for that many seconds after any traffic.
        """
        if not self._sees_kernel:
            return ""
        found = map(stream_at, linux.open_descriptors())
        streams = [each for each in found if each and isinstance(each.there, tuple)]
        local = {(end_of(each.there), end_of(each.here)) for each in streams}
        peer = ""
        for stream in streams:
            if (
                (end_of(stream.here), end_of(stream.there)) not in local
                and not self._connections.socket_at(stream.view.fileno())
                and self._connections.is_outside(stream.here, stream.there)
                and self._expects_data(stream, 0.0, patience)
            ):
                peer = describe(stream.there)
        return peer

    def are_all_inside(self, watched: Iterable[int]) -> bool:
        """Tell whether each of `watched` is a listener, or a connection to one of the test's."""
        own = self._connections.own_ends
        return all(
            each is not None and (end_of(each.here) in own or end_of(each.there) in own)
            for each in map(stream_at, watched)
        )

    def _expects_data(self, stream: Stream, wait_began: float, patience: float = 0.0) -> bool:
        if not self._sees_kernel or (new := linux.traffic(stream.view)) is None:
            return _is_recent(wait_began)
        key = stream.here, stream.there
        old, is_unanswered = self._traffic.get(key, (linux.Traffic(), False))
        if new.sent != old.sent or new.received != old.received:
            is_unanswered = _ends_with_a_send(old, new)
            self._traffic[key] = new, is_unanswered
        if patience:
            return min(new.since_sent, new.since_received) < patience
        if is_unanswered and new.since_sent >= ANSWER_WAIT:
            self._traffic[key] = new, False
            self._connections.gave_up_on = describe(stream.there)
        return (
            new.since_sent < ANSWER_WAIT if is_unanswered else new.since_received < MORE_DATA_WAIT
        )


def _is_recent(moment: float) -> bool:
    return now() - moment < ANSWER_WAIT


def _ends_with_a_send(old: linux.Traffic, new: linux.Traffic) -> bool:
    if new.sent == old.sent or new.received == old.received:
        return new.sent != old.sent
    if new.has_unacknowledged_data:
        return True
    if new.since_sent != new.since_received:
        return new.since_sent < new.since_received
    # With no bare acknowledgement, the last request was acknowledged by data that came after it.
    return new.bare_acks != old.bare_acks
