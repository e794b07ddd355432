"""`loop_scope="class"`: one loop for a class's tests, with a task of its own for class fixtures.

Loaders interleave the backends of a class, so there is a scope for each backend, opened by its
first test. The attributes that `asyncSetUpClass` sets are switched to match each test.
"""

import contextlib
import functools
import weakref
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AbstractAsyncContextManager
from typing import Any, TypeVar

from asynctest_kit.loop import private
from asynctest_kit.loop.backend import Job, Loop
from asynctest_kit.loop.driver import Driver
from asynctest_kit.loop.errors import as_one
from asynctest_kit.loop.frames import hide_kit_frames
from asynctest_kit.loop.supervisor import Supervisor
from asynctest_kit.loop.tasks import new_event
from asynctest_kit.settings import Options

T = TypeVar("T")
_UNSET = object()

__unittest = True  # unittest leaves this module's frames out of tracebacks


class ClassScope:
    """The loop and the async fixtures of `cls` on one backend."""

    def __init__(self, cls: Any, given: object, loop: Loop, owned: bool, options: Options) -> None:
        self.given = given
        self.driver = Driver(loop)
        self.watched: list[weakref.ref[Any]] = []
        self.cleanups: list[Callable[[], Awaitable[object]]] = []
        self._cls = cls
        self._owned = owned
        self._options = options
        self._attributes: dict[str, object] = {}
        self._shared: dict[Hashable, Any] = {}
        self._set_up = False
        self._error: BaseException | None = None

    def activate(self) -> None:
        """Make the class's attributes those of this backend. The first time, set them up."""
        self._cls._kit_active_scope = self
        if not self._set_up and self._error is None:
            before = dict(vars(self._cls))
            try:
                self._supervise([("asyncSetUpClass", self._cls.asyncSetUpClass)], last=False)
                self._set_up = True
            except Exception as error:
                self._error = error
            self._note_attributes(before)
        elif len(self._cls._kit_scopes) > 1:
            self._restore_attributes()
        if self._error is not None:
            raise self._error

    def _note_attributes(self, before: dict[str, object]) -> None:
        # Setting an attribute to the value that it has leaves no trace, so every scope keeps
        # every name that any of them has changed.
        scopes = self._cls._kit_scopes.values()
        for name in set(set_since(before, self._cls)).union(*(s._attributes for s in scopes)):
            self._attributes[name] = vars(self._cls).get(name, _UNSET)
            for scope in scopes:
                scope._attributes.setdefault(name, before.get(name, _UNSET))

    def _restore_attributes(self) -> None:
        for name, value in self._attributes.items():
            if value is not _UNSET:
                setattr(self._cls, name, value)
            elif name in vars(self._cls):
                delattr(self._cls, name)

    async def shared(self, key: Hashable, factory: Callable[[], Any]) -> Any:
        """Enter the async context manager that `await factory()` gives, once, for the class."""
        if key not in self._shared:
            self._shared[key] = await self._in_own_task(functools.partial(self._enter, factory))
        return self._shared[key]

    async def _enter(self, factory: Callable[[], Any]) -> Any:
        made = factory()
        return await self.enter(made if hasattr(made, "__aenter__") else await made)

    async def enter(self, manager: AbstractAsyncContextManager[T]) -> T:
        """Enter `manager` now, and leave it when the class ends."""
        stack = contextlib.AsyncExitStack()
        value = await stack.enter_async_context(manager)
        self.cleanups.append(stack.aclose)
        return value

    async def _in_own_task(self, start: Callable[[], Awaitable[T]]) -> T:
        finished = new_event()

        async def run() -> T:
            try:
                return await start()
            finally:
                finished.set()

        job = Job(run)
        self.driver.carrier.submit(job)
        try:
            await finished.wait()
        finally:
            self.driver.carrier.cancel_job()
        if job.error is not None:
            raise job.error
        result: T = job.result
        return result

    def close(self) -> None:
        """Run `asyncTearDownClass` and the async class cleanups, and close the loop."""
        self._cls._kit_active_scope = self
        if len(self._cls._kit_scopes) > 1:
            self._restore_attributes()
        teardown = [("asyncTearDownClass", self._cls.asyncTearDownClass)] if self._set_up else []
        try:
            self._supervise(teardown, last=True)
        finally:
            self._cls._kit_active_scope = None
            if not self._owned:
                self.driver.loop.release()

    def _supervise(self, steps: list[tuple[str, Callable[[], Any]]], last: bool) -> None:
        errors: list[Exception] = []
        restore_current_loop = private.remember_current_loop()
        watch = Supervisor(self.driver, self._options, last and self._owned, self.watched)
        try:
            while steps or (last and self.cleanups):
                what, step = steps.pop() if steps else ("A class cleanup", self.cleanups.pop())
                try:
                    watch.phase(watch.call, what, step)
                except Exception as error:
                    errors.append(error)
        finally:
            try:
                watch.finish(keep_tasks=not last)
            except Exception as error:
                errors.append(error)
            finally:
                restore_current_loop()
        _raise_all(errors)


def set_since(before: dict[str, object], owner: object) -> dict[str, object]:
    """Return the attributes of `owner` that have been set since `before` was copied from it."""
    return {k: v for k, v in vars(owner).items() if k not in before or before[k] is not v}


def _raise_all(errors: list[Exception]) -> None:
    """Raise the errors of a class's fixtures, as a group if there are several."""
    for error in errors:
        hide_kit_frames(error)
    if errors:
        raise as_one(errors, "Class fixtures failed")


def close_scopes(cls: Any) -> None:
    """Close each scope that the tests of `cls` opened."""
    errors = []
    scopes = vars(cls).get("_kit_scopes", {})
    try:
        for scope in reversed(scopes.values()):
            try:
                scope.close()
            except Exception as error:
                errors.append(error)
    finally:
        scopes.clear()
    _raise_all(errors)


def close_before_tear_down(cls: Any) -> None:
    """Have the async class fixtures end before `tearDownClass`, as they begin after set-up."""
    written = vars(cls).get("tearDownClass")

    def tearDownClass(running: Any) -> None:
        try:
            close_scopes(running)
        finally:
            if written is None:
                super(cls, running).tearDownClass()
            else:
                written.__get__(None, running)()

    cls.tearDownClass = classmethod(tearDownClass)
