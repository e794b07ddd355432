"""Tools for using a Django connection from several threads, and for ending their work on it.

The private name used here is an executor's `_threads`.
"""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from asgiref.sync import SyncToAsync

#: The seconds that a thread waits for another to leave a block on the database.
PATIENCE = 1.0


class Turns:
    """A re-entrant lock, which keeps one thread's savepoints from crossing those of another.

    A thread that keeps it too long may be waiting for the next, so the next then takes it over.
    """

    def __init__(self) -> None:
        self._changed = threading.Condition()
        self._holder: int | None = None
        self._depths: Counter[int] = Counter()

    def take(self) -> None:
        """Wait for the calling thread's turn."""
        me = threading.get_ident()
        with self._changed:
            while (holder := self._holder) not in (None, me):
                if not self._changed.wait(PATIENCE) and self._holder == holder:
                    break
            self._holder = me
            self._depths[me] += 1

    def give_back(self) -> None:
        """Undo one `take`."""
        me = threading.get_ident()
        with self._changed:
            self._depths[me] = max(0, self._depths[me] - 1)
            if not self._depths[me] and self._holder == me:
                self._holder = None
                self._changed.notify_all()

    def is_another_threads(self) -> bool:
        """Tell whether a thread other than the caller has the turn."""
        return self._holder not in (None, threading.get_ident())


def is_in_memory(connection: Any) -> bool:
    """Tell whether the connection's database is an SQLite one in memory."""
    return bool(connection.vendor == "sqlite" and connection.is_in_memory_db())


def stop_query(connection: Any) -> None:
    """Ask the driver to end the query that another thread is running, if it has a way to."""
    raw = connection.connection
    if stop := getattr(raw, "interrupt", None) or getattr(raw, "cancel", None):
        with suppress(connection.Database.Error):
            stop()


def replace_stuck_executor() -> None:
    """Replace asgiref's one thread for sync code if it hangs, or later tests would fail too."""
    if SyncToAsync.single_thread_executor._threads:
        try:
            SyncToAsync.single_thread_executor.submit(bool).result(PATIENCE)
        except TimeoutError:
            SyncToAsync.single_thread_executor = ThreadPoolExecutor(1, "asynctest-kit asgiref")


def close_from_any_thread(connection: Any) -> None:
    """Close a connection that may be another thread's."""
    connection.inc_thread_sharing()
    try:
        connection.close()
    finally:
        connection.dec_thread_sharing()
