"""What virtual time knows of libraries whose sockets don't show whether a request is open.

Any other library is judged by its traffic. tests/stacks/test_virtual_time.py runs the real ones.
"""

import enum
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from types import FrameType
from typing import Any

from asynctest_kit.introspection.stacks import Place, await_chain

#: A function that returns the coroutines of the loop's tasks.
Coroutines = Callable[[], Iterable[Any]]

# Where gRPC's threads wait for its C core.
_GRPC_WAITS = {
    ("grpc._server", "_serve"),
    ("grpc._channel", "channel_spin"),
    ("grpc._channel", "_poll_connectivity"),
}
_GRPC_STREAMS = ("_StreamResponseMixin._read", "StreamUnaryCall._conduct_rpc")


class Purpose(enum.Enum):
    """Why a driver that we know has the loop watch its socket."""

    QUERY = enum.auto()
    NOTIFICATIONS = enum.auto()


def purpose_of_watch(caller: FrameType) -> Purpose | None:
    """Return why the frame `caller` calls add_reader(), if we know."""
    if caller.f_globals.get("__name__") != "psycopg.waiting":
        return None
    return Purpose.NOTIFICATIONS if _waits_for_notifications(caller) else Purpose.QUERY


def _waits_for_notifications(frame: FrameType) -> bool:
    return getattr(frame.f_locals.get("gen"), "__name__", "") == "notifies"


def is_driver(module: str) -> bool:
    """Tell whether a thread that waits in this module has a query open, unless it is listening."""
    return module.startswith("psycopg")


def is_poller(module: str) -> bool:
    """Tell whether a thread whose target is a C function of this module only passes events on."""
    return module.startswith("grpc.")


def is_listening(frame: FrameType) -> bool:
    """Tell whether a thread with this innermost frame waits in a driver for whatever may come."""
    module = str(frame.f_globals.get("__name__"))
    if is_driver(module):
        return _waits_for_notifications(frame)
    return (module, frame.f_code.co_name) in _GRPC_WAITS


def _places_in(package: str, coroutines: Coroutines) -> Iterator[Place]:
    if package in sys.modules:
        path = os.sep + package.replace(".", os.sep)
        for coroutine in coroutines():
            yield from (each for each in await_chain(coroutine) if path in each.filename)


def has_open_query(coroutines: Coroutines) -> bool:
    """Tell whether a task waits for PostgreSQL through asyncpg. The server always answers."""
    return any(not each.filename.endswith("pool.py") for each in _places_in("asyncpg", coroutines))


def has_open_grpc_call(coroutines: Coroutines) -> bool:
    """Tell whether a task waits for a unary call that no handler on this loop is serving."""
    if "grpc.aio" not in sys.modules:
        return False
    unserved = 0
    for coroutine in coroutines():
        unserved += getattr(coroutine, "__qualname__", "") == "UnaryUnaryCall._invoke"
        while (coroutine := getattr(coroutine, "cr_await", None)) is not None:
            unserved -= getattr(coroutine, "__qualname__", "") == "_handle_unary_unary_rpc"
    return unserved > 0


def has_open_grpc_stream(coroutines: Coroutines) -> bool:
    """Tell whether a task waits for a message of a gRPC stream, which may never come."""
    return any(each.function in _GRPC_STREAMS for each in _places_in("grpc.aio", coroutines))


def is_idle_worker_process(arguments: object, coroutines: Coroutines) -> bool:
    """Tell whether a process with this command line is in anyio's pool, and that has no job."""
    is_worker = isinstance(arguments, list | tuple) and arguments[-1] == "anyio.to_process"
    return is_worker and not any(_places_in("anyio.to_process", coroutines))
