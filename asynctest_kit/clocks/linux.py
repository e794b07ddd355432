"""What Linux shows of this process's threads and sockets, including those that C code owns."""

import os
import socket
import struct
import sys
from typing import NamedTuple

from asynctest_kit.introspection.real_time import own_time_module

AVAILABLE = sys.platform == "linux" and os.path.isdir("/proc/self/task")

_SIOCOUTQNSD = 0x894B
# The fields that we read from `struct tcp_info`, which has had them since Linux 4.6.
_TCP_INFO = struct.Struct("24xI16xI4xI84xII4xII")
_EVENT_FILES = ("anon_inode:[eventfd]", "anon_inode:[eventpoll]")


def thread_ids() -> set[int]:
    """Return the ids of all the threads in the process."""
    return set(map(int, os.listdir("/proc/self/task")))


def is_runnable(thread_id: int) -> bool:
    """Tell whether a thread runs now, or waits only for a free processor."""
    try:
        descriptor = os.open(f"/proc/self/task/{thread_id}/stat", os.O_RDONLY)
        try:
            return os.read(descriptor, 512).rpartition(b") ")[2].startswith((b"R", b"D"))
        finally:
            os.close(descriptor)
    except OSError:
        return False  # it has just ended


def time_run(thread_id: int) -> int:
    """Return the nanoseconds for which a thread has run, or -1 if it has ended."""
    try:
        # The number of a thread's own CPU clock, as pthread_getcpuclockid() makes it.
        return int(own_time_module.clock_gettime_ns(~thread_id << 3 | 6))
    except OSError:
        return -1


def open_descriptors() -> list[int]:
    """Return the numbers of all the files and sockets that the process has open."""
    return list(map(int, os.listdir("/proc/self/fd")))


def is_event_file(descriptor: int) -> bool:
    """Tell whether this descriptor only signals events that happen on others."""
    try:
        return os.readlink(f"/proc/self/fd/{descriptor}") in _EVENT_FILES
    except OSError:
        return False


def is_held_back(connection: socket.socket) -> bool:
    """Tell whether Linux has yet to send some data. It paces a transfer, even on loopback."""
    import fcntl

    try:
        return any(fcntl.ioctl(connection, _SIOCOUTQNSD, bytes(4)))
    except (OSError, ValueError):
        return False  # not TCP, or another thread has closed it


class Traffic(NamedTuple):
    """The traffic of a TCP connection so far. The counts are of packets."""

    sent: int = 0
    received: int = 0
    #: Packets that came with no data. A server sends one when it has no answer ready.
    bare_acks: int = 0
    has_unacknowledged_data: bool = False
    #: Seconds, in steps of up to 10 ms.
    since_sent: float = 0.0
    since_received: float = 0.0


def traffic(connection: socket.SocketType) -> Traffic | None:
    """Return the traffic of `connection`, or None if the system doesn't count it."""
    try:
        info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        unacked, sent_ms, received_ms, packets, unsent, received, sent = _TCP_INFO.unpack(info)
    except (OSError, struct.error):
        return None
    pending = bool(unacked or unsent)
    return Traffic(sent, received, packets - received, pending, sent_ms / 1e3, received_ms / 1e3)
