"""Keep every thread of a test in the transaction that Django's TestCase rolls back.

Django gives each thread connections of its own, and async code reaches the ORM on other threads.

Invariants, while sharing lasts:
- A connection of the test's thread that is in a TestCase's transaction, or whose database is in
  memory, serves every thread. They take turns, and none of them can close it.
- For any other database a thread has its own connection, as in production, so that locks and
  commits are real. Its queries are logged with the test's, and it is closed when a test ends.

Private names used here: `connections._connections` and `Atomic._from_testcase`.
"""

# mypy: disable-error-code="import-untyped"

import asyncio
import functools
import sys
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from asgiref.sync import AsyncToSync
from django.conf import settings
from django.db import DEFAULT_DB_ALIAS, connections
from django.db.backends.utils import CursorWrapper
from django.db.transaction import Atomic
from django.db.utils import DatabaseErrorWrapper

from asynctest_kit.frameworks.django.threads import (
    PATIENCE,
    Turns,
    close_from_any_thread,
    is_in_memory,
    replace_stuck_executor,
    stop_query,
)
from asynctest_kit.introspection.real_time import now
from asynctest_kit.patches.replacing import replace, shadow, undo_all

#: The names by which the kit's clients call an app.
LOOPBACK_HOSTS = ("localhost", "127.0.0.1", "[::1]")

_sharing: "_Sharing | None" = None


class _Lookup:
    """The stand-in for the object in which Django keeps each thread's connections, by alias."""

    def __init__(self, sharing: "_Sharing") -> None:
        vars(self)["_sharing"] = sharing

    def __getattr__(self, alias: str) -> Any:
        return self._sharing.find(alias)

    def __setattr__(self, alias: str, connection: Any) -> None:
        self._sharing.store(alias, connection)

    def __delattr__(self, alias: str) -> None:
        self._sharing.forget(alias)


class _LogsWhen:
    """A value for `force_debug_cursor` that is true while `connection` logs its queries."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    def __bool__(self) -> bool:
        return bool(self._connection.force_debug_cursor)


class _Sharing:
    """The changes to Django that share `own`, the connections of the thread `owner`."""

    def __init__(self, owner: int, own: list[Any]) -> None:
        self.users = 0
        #: For the block of a transaction, what to call when it has ended.
        self.after_block: dict[object, Callable[[], None]] = {}
        self._owner = owner
        self._own: dict[str, Any] = {}
        #: The connections of other threads, each with the steps that part it from the test.
        self._others: dict[Any, list[Callable[[], None]]] = {}
        self._turns = Turns()
        self._in_driver: Counter[Any] = Counter()
        self._driver_returned = threading.Condition()
        self._per_thread = connections._connections
        self.undo = [replace(connections, "_connections", _Lookup(self))]
        for connection in own:
            self._adopt(connection)
        self._around(Atomic, self._enter_atomic, self._leave_atomic)
        self._around(CursorWrapper, lambda c: self._take(c.db), lambda c: self._give_back(c.db))
        self._around(DatabaseErrorWrapper, self._enter_driver, self._leave_driver)
        if utils := sys.modules.get("django.test.utils"):
            capture = utils.CaptureQueriesContext
            self.undo.append(replace(capture, "__enter__", _usable_on_a_loop(capture.__enter__)))
        if "testserver" in settings.ALLOWED_HOSTS:  # which Django adds for its own client
            hosts = [*settings.ALLOWED_HOSTS, *LOOPBACK_HOSTS]
            self.undo.append(replace(settings, "ALLOWED_HOSTS", hosts))

    def find(self, alias: str) -> Any:
        """Return the calling thread's connection, or raise AttributeError if it has none yet."""
        own = self._own.get(alias)
        if own is not None and (self._is_owner() or _serves_every_thread(own)):
            return own
        self._watch(found := getattr(self._per_thread, alias))
        return found

    def store(self, alias: str, connection: Any) -> None:
        """Make `connection` that of the calling thread."""
        setattr(self._per_thread, alias, connection)
        if self._is_owner() and not _has_running_loop():
            self._adopt(connection)
        else:
            self._watch(connection)

    def forget(self, alias: str) -> None:
        """Take the calling thread's connection away."""
        delattr(self._per_thread, alias)
        if self._is_owner():
            self._own.pop(alias, None)

    def _is_owner(self) -> bool:
        return threading.get_ident() == self._owner

    def _adopt(self, connection: Any) -> None:
        def close() -> None:
            if self._is_owner():
                type(connection).close(connection)

        def in_turn(execute: Callable[..., Any], *args: Any) -> Any:
            self._take(connection)
            try:
                return execute(*args)
            finally:
                self._give_back(connection)

        self._own[connection.alias] = connection
        connection.inc_thread_sharing()
        connection.execute_wrappers.insert(0, in_turn)
        self.undo += (
            connection.dec_thread_sharing,
            functools.partial(_discard, connection.execute_wrappers, in_turn),
            shadow(connection, "close", close),
            # Django calls this around each request, and Channels around each message.
            shadow(connection, "close_if_unusable_or_obsolete", lambda: None),
        )

    def _watch(self, connection: Any) -> None:
        own = self._own.get(connection.alias)
        if connection is not own and connection not in self._others:
            self._others[connection] = steps = []
            if own is not None:  # for assertNumQueries
                steps.append(replace(connection, "queries_log", own.queries_log))
                steps.append(replace(connection, "force_debug_cursor", _LogsWhen(own)))

    def _around(
        self, cls: Any, before: Callable[[Any], None], after: Callable[[Any], None]
    ) -> None:
        enter, leave = cls.__enter__, cls.__exit__

        def entering(block: Any) -> Any:
            before(block)
            try:
                return enter(block)
            except BaseException:
                after(block)
                raise

        def leaving(block: Any, *exc_info: object) -> Any:
            __tracebackhide__ = True
            try:
                return leave(block, *exc_info)
            finally:
                after(block)

        self.undo += replace(cls, "__enter__", entering), replace(cls, "__exit__", leaving)

    def _take(self, connection: Any) -> None:
        if self._own.get(connection.alias) is connection:
            self._turns.take()

    def _give_back(self, connection: Any) -> None:
        if self._own.get(connection.alias) is connection:
            self._turns.give_back()

    def _enter_atomic(self, block: Any) -> None:
        if not self._is_owner():  # whose blocks enclose the whole test, or its requests
            self._take(connections[block.using or DEFAULT_DB_ALIAS])

    def _leave_atomic(self, block: Any) -> None:
        if not self._is_owner():
            self._give_back(connections[block.using or DEFAULT_DB_ALIAS])
        elif then := self.after_block.pop(block, None):
            then()

    def _enter_driver(self, block: Any) -> None:
        self._take(block.wrapper)
        with self._driver_returned:
            self._in_driver[block.wrapper] += 1

    def _leave_driver(self, block: Any) -> None:
        with self._driver_returned:
            self._in_driver -= Counter([block.wrapper])
            self._driver_returned.notify_all()
        self._give_back(block.wrapper)

    def end_test(self) -> None:
        """Bring the other threads' work to an end, and close their connections."""
        if not self._wait_for_threads():
            for connection in list(self._in_driver):
                stop_query(connection)
            self._wait_for_threads()
        replace_stuck_executor()
        while self._others:
            connection, steps = self._others.popitem()
            undo_all(steps)
            if connection not in self._in_driver:  # closing it under a driver's call may crash
                close_from_any_thread(connection)

    def _wait_for_threads(self) -> bool:
        """Tell whether their queries and transactions end soon. A shared loop may have some."""
        give_up_at = now() + PATIENCE
        with self._driver_returned:
            while (
                self._in_driver
                or self._turns.is_another_threads()
                or any(each.in_atomic_block and each.connection for each in list(self._others))
            ):
                if now() > give_up_at:
                    return False
                self._driver_returned.wait(PATIENCE / 100)
        return True


def share() -> Callable[[], None]:
    """Share this thread's connections until the result is called, at the end of a test."""
    return _use(_sharing or _Sharing(*_connections_of_this_thread()))


def share_until_rollback() -> None:
    """Share the connections of a Django test that is not the kit's, if one is running."""
    if _sharing is None:
        owner, own = _connections_of_the_test()
        if blocks := [block for connection in own for block in _test_blocks(connection)]:
            sharing = _Sharing(owner, own)
            sharing.after_block[blocks[-1]] = _use(sharing)


def _use(sharing: _Sharing) -> Callable[[], None]:
    global _sharing
    _sharing = sharing
    sharing.users += 1

    def end() -> None:
        global _sharing
        try:
            sharing.end_test()
        finally:
            sharing.users -= 1
            if not sharing.users:
                _sharing = None
                undo_all(sharing.undo)

    return end


def _connections_of_this_thread() -> tuple[int, list[Any]]:
    return threading.get_ident(), connections.all(initialized_only=True)


def _connections_of_the_test() -> tuple[int, list[Any]]:
    # Django runs an async test on another thread, while the test's own waits for work.
    if _has_running_loop() and (waiting := getattr(AsyncToSync.executors, "current", None)):
        with suppress(RuntimeError, TimeoutError):
            return waiting.submit(_connections_of_this_thread).result(PATIENCE)  # type: ignore[no-any-return]
    return _connections_of_this_thread()


def _test_blocks(connection: Any) -> list[Any]:
    return [block for block in connection.atomic_blocks if block._from_testcase]


def _serves_every_thread(connection: Any) -> bool:
    is_forbidden = "cursor" in vars(connection)  # Django 4.2 would let other threads query
    return bool(_test_blocks(connection)) or is_in_memory(connection) or is_forbidden


def _usable_on_a_loop(enter: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap the start of assertNumQueries, which connects, and may not while a loop runs."""

    def entering(capture: Any) -> Any:
        if not _has_running_loop():
            return enter(capture)
        undo = shadow(connections[capture.connection.alias], "ensure_connection", lambda: None)
        try:
            return enter(capture)
        finally:
            undo()

    return entering


def _has_running_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _discard(items: list[Any], item: object) -> None:
    with suppress(ValueError):
        items.remove(item)
