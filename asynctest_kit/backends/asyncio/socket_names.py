"""`SocketNames`: what a report of the race finder calls the descriptors that a loop watches."""

import asyncio
import os
import selectors
import sys
from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

from asynctest_kit.backends.asyncio import private_apis
from asynctest_kit.clocks.connections import describe as describe_address
from asynctest_kit.clocks.connections import end_of
from asynctest_kit.clocks.descriptors import is_listener, stream_at
from asynctest_kit.introspection.stacks import Stack, has_user_frame
from asynctest_kit.introspection.tasks import describe
from asynctest_kit.schedules.variations import at, place_of_caller


class _Name(NamedTuple):
    """What one descriptor is called."""

    text: str
    #: A listener's address. Its host may get a name only after it has begun to listen.
    listens_at: Any = None


class SocketNames:
    """Names that are the same in every run, unlike ports. `hosts` has those of some ports."""

    def __init__(self, hosts: Mapping[int, str]) -> None:
        self._hosts = hosts
        self._names: dict[tuple[int, int], _Name] = {}
        #: The test's servers by where they listen, and their clients' connections by both ends.
        self._servers: dict[object, str] = {}
        self._clients: dict[tuple[Any, Any], str] = {}
        self._counts: Counter[str] = Counter()

    def note(self, descriptor: int) -> None:
        """Name a descriptor that the loop begins to watch, while its opener is still in sight."""
        if (identity := _identity(descriptor)) not in self._names:
            self._names[identity] = self._new_name(descriptor)

    def of_event(self, event: tuple[selectors.SelectorKey, int]) -> str:
        """Say what is ready."""
        key, mask = event
        name = self._names.get(_identity(key.fd), _Name("a descriptor that was closed"))
        if name.listens_at is not None:
            return f"a new connection to {self._server_at(name.listens_at)}"
        return f"{'input' if mask & selectors.EVENT_READ else 'room to write'} on {name.text}"

    def _new_name(self, descriptor: int) -> _Name:
        stream, place = stream_at(descriptor), at(_users_place())
        if stream is not None and stream.there is None and is_listener(stream):
            own = f"the server started{place}" if place else "a server"
            self._servers[end_of(stream.here)] = own
            return _Name(own, stream.here)
        if stream is None or not (stream.there or end_of(stream.here) in self._servers):
            noun = "descriptor" if stream is None else "socket"
            watched = place and f" (first watched{place})"
            return _Name(f"{noun} #{self._count(noun)}{watched}")
        if end_of(stream.here) in self._servers:
            # A Unix socket's client has no address, and a thread's is not watched by the loop.
            client = self._clients.get((stream.there, stream.here)) if stream.there else None
            client = client or self._next_connection(stream.here)
            return _Name(f"the server's end of {client}")
        text = self._next_connection(stream.there) + (place and f" (opened{place})")
        self._clients[stream.here, stream.there] = text
        return _Name(text)

    def _server_at(self, address: Any) -> str:
        end: Any = end_of(address)
        return self._hosts.get(end) or self._servers.get(end) or describe_address(address)

    def _next_connection(self, address: Any) -> str:
        server = self._server_at(address)
        return f"connection #{self._count(server)} to {server}"

    def _count(self, kind: str) -> int:
        self._counts[kind] += 1
        return self._counts[kind]


def _identity(descriptor: int) -> tuple[int, int]:
    """A number alone is used again as soon as it is closed."""
    try:
        return descriptor, os.fstat(descriptor).st_ino
    except OSError:
        return descriptor, 0


def _users_place() -> Stack:
    """Return where the user's code is. A library may connect in a task below the user's."""
    place = place_of_caller(sys._getframe(1))[1]
    task = asyncio.current_task(loop) if (loop := private_apis.running_asyncio_loop()) else None
    while not has_user_frame(place) and task is not None:
        if (task := private_apis.parent_of(task)) is not None:
            place = describe(task)[1]
    return place if has_user_frame(place) else ()
