"""Django's test databases and test environment, for a run that `manage.py test` did not start.

Invariants:
- No query that has passed `check` reaches a real database.
- Test databases are made at most once: by `make`, or else by the first query.
- After a failure to make them, every query fails.

The private names of Django used here are `django.test.utils._TestState` and `Template._render`.
"""

# mypy: disable-error-code="import-untyped"

import os
import re
import signal
import threading
import weakref
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from unittest import mock

from django.conf import settings
from django.core import mail
from django.core.exceptions import ImproperlyConfigured
from django.db import DEFAULT_DB_ALIAS, connections
from django.template import Template
from django.test import utils
from django.test.runner import DiscoverRunner

from asynctest_kit.frameworks.django.connections import LOOPBACK_HOSTS
from asynctest_kit.frameworks.django.threads import close_from_any_thread, is_in_memory

_NO_DATABASE = "django.db.backends.dummy"
#: PostgreSQL cuts a name off at 63 bytes, which must not cost a worker's number.
_LONGEST_NAME = 58


class TestDatabases:
    """The test databases of one process. `worker` is its number under -j, and otherwise 0.

    Only with `restores` can the real ones be used after `close`, as a thread may outlive the tests.
    """

    __test__ = False

    def __init__(self, keep: bool, worker: int, restores: bool) -> None:
        self._keep, self._worker, self._restores = keep, worker, restores
        self._stack = ExitStack()
        self._runner: Any = None
        self._lock = threading.RLock()
        #: For each alias, the real database. It is empty until test databases are made.
        self._real: dict[str, tuple[str, str]] = {}
        self._failure: BaseException | None = None
        self._is_at_work = self._is_closed = False
        self._opened: weakref.WeakSet[Any] = weakref.WeakSet()

    def check(self, connection: Any) -> None:
        """Before a query: make the test databases if there are none, and refuse a real one."""
        alias = connection.alias
        self._opened.add(connection)
        if alias not in connections:
            return
        if is_in_memory(connection) and self._failure is None:
            return
        with self._lock:
            if self._is_at_work and connection is not connections[alias]:
                return  # Django's own, for CREATE DATABASE where it may not use "postgres"
            if self._is_closed:
                raise RuntimeError("The tests are over, and so the database can't be used.")
            if self._failure is not None:
                raise RuntimeError("The test databases could not be made.") from self._failure
            if not self._real and not _is_made_already(connection):
                self.make(list(connections), serialized=list(connections))
            if self._real.get(alias) == _identity(connection):
                raise RuntimeError(
                    f"This query would reach the real database {alias!r}, as no test database "
                    f"was made for it. Add {alias!r} to the test class's `databases`."
                )

    def set_up_environment(self) -> None:
        """Have Django keep mail in `mail.outbox`, turn DEBUG off, and so on."""
        if self._runner is not None:
            return
        chosen = utils.get_runner(settings)
        runner_class = chosen if issubclass(chosen, DiscoverRunner) else DiscoverRunner
        self._runner = runner_class(verbosity=0, interactive=False, keepdb=self._keep)
        if _has_test_environment():
            return
        # With that handler, the first Ctrl-C would interrupt nothing.
        with mock.patch("unittest.installHandler"):
            self._runner.setup_test_environment()
        settings.ALLOWED_HOSTS = [*settings.ALLOWED_HOSTS, *LOOPBACK_HOSTS]
        # A suite that sets the environment up by itself would be refused if Django knew of this.
        saved = utils._TestState.saved_data
        del utils._TestState.saved_data

        def tear_down() -> None:
            utils._TestState.saved_data, mail.outbox = saved, []
            self._runner.teardown_test_environment()

        if self._restores:  # or a thread that outlives the tests could send real mail
            self._stack.callback(tear_down)

    def make_for(self, tests: Iterable[Any]) -> None:
        """Make the databases that the tests name. A test with a deadline can't wait for that."""
        aliases: set[str] = set()
        serialized: set[str] = set()
        for test in tests:
            unnamed = [DEFAULT_DB_ALIAS] if hasattr(test, "_kit_keywords") else []
            named = getattr(test, "databases", unnamed)
            if named == "__all__" or isinstance(named, set | frozenset | list | tuple):
                own = [alias for alias in connections if named == "__all__" or alias in named]
                aliases.update(own)
                serialized.update(own if getattr(test, "serialized_rollback", False) else ())
        if self._failure is not None:
            raise self._failure
        if not self._real and not all(_is_made_already(connections[each]) for each in aliases):
            self.make(aliases, serialized)

    def make(self, aliases: Collection[str], serialized: Collection[str]) -> None:
        """Create and migrate test databases. One that an earlier run left is replaced."""
        self.set_up_environment()
        with self._lock:
            self._real = {each.alias: _identity(each) for each in connections.all()}
            self._is_at_work = True
            try:
                self._close_connections()
                self._create(_with_dependencies(aliases), set(serialized))
            except BaseException as error:
                # Django exits where it can't create a database.
                is_exit = isinstance(error, SystemExit)
                self._failure = (error.__context__ if is_exit else None) or error
                raise self._failure from self._failure.__cause__
            finally:
                self._is_at_work = False

    def _create(self, aliases: set[str], serialized: set[str]) -> None:
        for alias in sorted(aliases):
            _refuse_real_name(connections[alias])
        for connection in connections.all() if self._worker else ():
            test = connection.settings_dict["TEST"]
            self._stack.callback(test.update, NAME=test["NAME"])
            test["NAME"] = _name_for_worker(connection, self._worker)
        if threading.current_thread() is not threading.main_thread():
            for connection in connections.all():
                connection.inc_thread_sharing()  # the main thread destroys the databases
        self._stack.callback(self._restore_names)
        try:
            made = self._runner.setup_databases(aliases=aliases, serialized_aliases=serialized)
        except BaseException as error:
            was_interrupted = isinstance(error, KeyboardInterrupt)
            self._stack.callback(self._destroy_half_made, aliases, was_interrupted)
            raise
        self._stack.callback(self._destroy, made)

    def _destroy_half_made(self, aliases: set[str], was_interrupted: bool) -> None:
        for connection in (connections[alias] for alias in aliases):
            real = self._real[connection.alias]
            if _mirrored(connection) or connection.vendor == "oracle":
                continue
            # Django names a database in the settings only once it has been created.
            if was_interrupted and _identity(connection) == real:
                connection.settings_dict["NAME"] = _test_name(connection) or ":memory:"
            if _identity(connection) != real:
                with suppress(Exception):  # it may not exist, and the first error is what counts
                    self._destroy([(connection, real[0], True)])

    def _destroy(self, made: Any) -> None:
        with self._lock:
            self._is_at_work = True
            try:
                self._close_connections()
                self._runner.teardown_databases(made)
            finally:
                self._is_at_work = False

    def _restore_names(self) -> None:
        """Django leaves this undone for mirrors."""
        for alias, (name, _) in self._real.items():
            connections[alias].settings_dict["NAME"] = name

    def _close_connections(self) -> None:
        for connection in {*self._opened, *connections.all(initialized_only=True)}:
            close_from_any_thread(connection)
            if connection.alias in connections and getattr(connection, "pool", None):
                connection.close_pool()

    def close(self) -> None:
        """Destroy the test databases, unless they are to be kept."""
        try:
            with _outlasting_one_ctrl_c():
                self._stack.close()
        finally:
            self._is_closed = True


@contextmanager
def _outlasting_one_ctrl_c() -> Iterator[None]:
    """A block that only a second Ctrl-C interrupts. The first is raised after it."""
    usual, presses = signal.default_int_handler, []
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not usual:
        yield
        return
    signal.signal(signal.SIGINT, lambda *_: presses.append(signal.signal(signal.SIGINT, usual)))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
    if presses:
        raise KeyboardInterrupt


def is_test_database(connection: Any) -> bool:
    """Tell whether the connection leads to a database that was made for tests."""
    found = connection.settings_dict
    name, chosen = str(found["NAME"]), str(found["TEST"]["NAME"] or "")
    if is_in_memory(connection) or found["ENGINE"] == _NO_DATABASE:
        return True
    if not _has_test_environment():
        return False
    if connection.vendor == "oracle":
        return "SAVED_USER" in found
    if chosen:  # Django's parallel runner adds a number
        stem, ending = os.path.splitext(chosen) if connection.vendor == "sqlite" else (chosen, "")
        return bool(re.fullmatch(rf"{re.escape(stem)}(_\d+)?{re.escape(ending)}", name))
    return connection.vendor != "sqlite" and name.startswith("test_")


def _is_made_already(connection: Any) -> bool:
    """Tell whether the caller, or a test module as it was imported, has made its test database."""
    is_empty = is_in_memory(connection) and connection.connection is None
    return hasattr(utils._TestState, "saved_data") and is_test_database(connection) and not is_empty


def _has_test_environment() -> bool:
    return Template._render is utils.instrumented_test_render


def _identity(connection: Any) -> tuple[str, str]:
    return connection.settings_dict["NAME"], connection.settings_dict["USER"]  # Oracle changes USER


def _mirrored(connection: Any) -> str | None:
    return connection.settings_dict["TEST"]["MIRROR"]  # type: ignore[no-any-return]


def _with_dependencies(aliases: Collection[str]) -> set[str]:
    found: set[str] = set()
    pending = list(aliases)
    while pending:
        if (alias := pending.pop()) not in found:
            found.add(alias)
            test = connections[alias].settings_dict["TEST"]
            first = test.get("DEPENDENCIES", [DEFAULT_DB_ALIAS])
            pending += [test["MIRROR"]] if test["MIRROR"] else first
    return {alias for alias in found if connections[alias].settings_dict["ENGINE"] != _NO_DATABASE}


def _test_name(connection: Any) -> str | None:
    """Return the name that Django will give the test database, or None if that is in memory."""
    found = connection.settings_dict
    if connection.vendor != "sqlite":
        return str(found["TEST"]["NAME"] or f"test_{found['NAME']}")
    name = found["TEST"]["NAME"] or ":memory:"
    return None if connection.creation.is_in_memory_db(name) else str(name)


def _name_for_worker(connection: Any, worker: int) -> str | None:
    if (name := _test_name(connection)) is None:
        return None
    if connection.vendor == "sqlite":
        return f"_{worker}".join(os.path.splitext(name))
    return f"{name.encode()[:_LONGEST_NAME].decode(errors='ignore')}_{worker}"


def _place(connection: Any, name: object) -> tuple[object, ...]:
    if connection.vendor == "sqlite":
        return (os.path.realpath(str(name)),)
    found = connection.settings_dict
    return connection.vendor, found["HOST"], str(found["PORT"]), name


def _refuse_real_name(connection: Any) -> None:
    if (
        _mirrored(connection)
        or connection.vendor == "oracle"
        or not (name := _test_name(connection))
    ):
        return
    for real in connections.all():
        if _place(real, real.settings_dict["NAME"]) == _place(connection, name):
            raise ImproperlyConfigured(
                f"The test database of {connection.alias!r} would be {name!r}, which is the real "
                f"database of {real.alias!r}, and tests would destroy it. Set another NAME in "
                f"DATABASES[{connection.alias!r}]['TEST']."
            )
