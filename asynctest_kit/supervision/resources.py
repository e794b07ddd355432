"""Resources that are entered once for a loop, and left when that loop closes.

Each has a task of its own, which holds it open. So its task groups and cancel scopes are not
those of the test that happened to ask first, and one resource may ask for another.
"""

import contextvars
import functools
import inspect
import unittest
from collections.abc import Awaitable, Callable, Hashable
from contextlib import AbstractAsyncContextManager
from typing import Any, TypeVar

from asynctest_kit.backends.portable import current_backend, spawn
from asynctest_kit.core.errors import is_cancellation, is_ctrl_c
from asynctest_kit.core.running_test import Owner, current_test, owner
from asynctest_kit.introspection.code_origin import add_note

T = TypeVar("T")
Factory = Callable[[], AbstractAsyncContextManager[T]]

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest


class Resources:
    """The shared resources of one loop. They start in a copy of `context`."""

    def __init__(self, context: contextvars.Context) -> None:
        self._context = context
        self._held: dict[object, _Held] = {}
        self._cases: dict[Hashable, unittest.TestCase] = {}
        #: For each that is open, a function that leaves it. The last one comes first.
        self.closers: list[Callable[[], Awaitable[object]]] = []

    async def enter(self, factory: Factory[T]) -> T:
        """Return the value of `factory()`, which is entered on the first call."""
        if not callable(factory) or hasattr(type(factory), "__aenter__"):
            raise TypeError(
                "enterSharedContext() takes a function that makes an async context manager, "
                f"not {factory!r}. Leave off the (): the function is what names the resource."
            )
        if (held := self._held.get(key := self._key(factory))) is None:
            held = self._held[key] = self._context.copy().run(_Held, factory, self.closers)
        held.waiters += 1
        try:
            await held.ready.wait()
        except BaseException:
            if held.waiters == 1 and not held.ready_or_failed and self._held.get(key) is held:
                del self._held[key]  # its start hangs, so the next test tries again
                held.task.cancel()
            raise
        finally:
            held.waiters -= 1
        if held.error is not None:
            raise held.error
        value: T = held.value
        return value

    def _key(self, factory: object) -> Hashable:
        """Return what names a resource. A lambda or a partial is a new object in each test."""
        code, given = _parts(factory)
        for case in (each for each in given if isinstance(each, unittest.TestCase)):
            if self._cases.setdefault(code, case) is not case:
                raise TypeError(
                    f"{_name_of(factory)} is bound to one test's `self`, so enterSharedContext() "
                    "would enter it again for each test. Use a class method or a plain function."
                )
        return code, *(each if type(each) in _PLAIN else _Same(each) for each in given)


_PLAIN = (str, bytes, int, float, bool)


class _Same:
    """A key that stands for one object, which need not be hashable."""

    def __init__(self, thing: object) -> None:
        self._thing = thing

    def __hash__(self) -> int:
        return id(self._thing)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other._thing is self._thing


def _parts(factory: Any) -> tuple[Hashable, list[object]]:
    """Return the code that `factory` runs, and all that it gives to that code."""
    if isinstance(factory, functools.partial):
        code, given = _parts(factory.func)
        names = tuple(factory.keywords)
        return (code, names), [*given, *factory.args, *factory.keywords.values()]
    if inspect.ismethod(factory):
        return _Same(factory.__func__), [factory.__self__]
    if inspect.isfunction(factory) and factory.__name__ == "<lambda>":
        defaults = [*(factory.__defaults__ or ()), *(factory.__kwdefaults__ or {}).values()]
        cells = [cell.cell_contents for cell in factory.__closure__ or ()]
        return _Same(factory.__code__), defaults + cells
    return _Same(factory), []


def _name_of(factory: object) -> str:
    return getattr(factory, "__qualname__", None) or repr(factory)


class _Held:
    """One resource, and the task that holds it open."""

    value: Any
    error: BaseException | None = None
    ready_or_failed = _closing = False
    waiters = 0

    def __init__(self, factory: Factory[Any], closers: list[Callable[[], Awaitable[object]]]):
        owner.set(Owner())
        self._name = _name_of(factory)
        self.ready, self._release = current_backend().new_event(), current_backend().new_event()
        self.task = spawn(self._hold, factory, closers, name=f"the shared resource {self._name}")

    async def _hold(
        self, factory: Factory[Any], closers: list[Callable[[], Awaitable[object]]]
    ) -> None:
        try:
            manager = factory()
            if not hasattr(type(manager), "__aenter__") and isinstance(manager, Awaitable):
                manager = await manager
            async with manager as self.value:
                closers.append(self._close)
                self.ready_or_failed = True
                self.ready.set()
                await self._release.wait()
        except BaseException as error:  # pytest.skip() and pytest.fail() raise no Exception
            if is_cancellation(error) or is_ctrl_c(error) or isinstance(error, GeneratorExit):
                raise
            add_note(error, f"This error was raised by the shared resource {self._name}.")
            self.error = error
            if self.ready_or_failed and not self._closing and (test := current_test()):
                test.lost.add(error)  # it has crashed, and nobody is waiting for it
        finally:
            if self.error is None and not self._closing:
                self.error = RuntimeError(f"The shared resource {self._name} was cancelled.")
            self.ready_or_failed = True
            self.ready.set()

    async def _close(self) -> None:
        if self.error is not None:
            return  # a test has reported it
        self._closing = True
        self._release.set()
        await self.task.wait()
        if self.error is not None:
            raise self.error
