"""The async fixtures of a test class, which run on a loop that its tests share.

Loaders interleave the backends of a class, so there is a scope for each backend, opened by its
first test. The attributes that `asyncSetUpClass` sets are switched to match each test.
"""

import asyncio
import functools
import sys
import unittest
from collections.abc import Callable
from typing import Any

from asynctest_kit.cases import private_apis, run_end
from asynctest_kit.checks.leaks import Leak, leak_report
from asynctest_kit.introspection.references import ids_held_by
from asynctest_kit.supervision.shared_loop import SharedLoop, raise_all

_UNSET = object()

__unittest = True  # unittest leaves this module's frames out of tracebacks


class ClassScope:
    """The loop and the async fixtures of `cls` on one backend."""

    def __init__(self, cls: Any, loop: SharedLoop, result: object) -> None:
        self.loop = loop
        self._cls = cls
        to_module = functools.partial(_hand_to_module, cls, result, "")
        private_apis.run_last_for_class(cls, functools.partial(loop.check_leaks, to_module))
        self._attributes: dict[str, object] = {}
        self._set_up = False
        self._error: BaseException | None = None

    def activate(self) -> None:
        """Make the class's attributes those of this backend. The first time, set them up."""
        self._cls._kit_active_scope = self
        if not self._set_up and self._error is None:
            before = dict(vars(self._cls))
            try:
                self.loop.run("asyncSetUpClass", self._cls.asyncSetUpClass)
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

    def close(self) -> None:
        """Run `asyncTearDownClass` and the async class cleanups, and close the loop."""
        self._cls._kit_active_scope = self
        if len(self._cls._kit_scopes) > 1:
            self._restore_attributes()
        teardown = [("asyncTearDownClass", self._cls.asyncTearDownClass)] if self._set_up else []
        try:
            self.loop.close(*teardown)
        finally:
            self._cls._kit_active_scope = None


def set_since(before: dict[str, object], owner: object) -> dict[str, object]:
    """Return the attributes of `owner` that have been set since `before` was copied from it."""
    return {k: v for k, v in vars(owner).items() if k not in before or before[k] is not v}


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
    raise_all(errors)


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


def hand_over_leaks(cls: type, result: object, name: str, leaks: list[Leak]) -> list[Leak]:
    """Return the leaks that neither `cls` nor its module holds. Judge the rest after those end."""
    attributes = [value for base in cls.__mro__ for value in vars(base).values()]
    later = functools.partial(private_apis.run_last_for_class, cls)
    return _hand_to_module(cls, result, name, _hand_over(leaks, name, attributes, "class", later))


def _hand_to_module(cls: type, result: object, name: str, leaks: list[Leak]) -> list[Leak]:
    names = getattr(sys.modules.get(cls.__module__), "__dict__", {})
    if not leaks or names.keys().isdisjoint(("setUpModule", "tearDownModule")):
        return leaks
    # No runner has a place just after the last of a module's own cleanups.
    later = functools.partial(run_end.after_run, result)
    return _hand_over(leaks, name, list(names.values()), "module", later)


def _hand_over(
    leaks: list[Leak],
    name: str,
    holders: list[object],
    scope: str,
    later: Callable[[Callable[[], None]], None],
) -> list[Leak]:
    held = ids_held_by(holders, stop_at=(unittest.TestCase, asyncio.AbstractEventLoop))
    # A task that has outlived its loop's cleanups was cancelled by the kit, not by its holder.
    held -= {id(each.thing) for each in leaks if each.is_task}
    suspects = [each.of_test(name) for each in leaks if id(each.thing) in held]

    def judge() -> None:
        if left := [each for each in suspects if each.is_still_there()]:
            raise leak_report(left, f"When their {scope} ended, tests had left:")

    if suspects:
        later(judge)
    return [each for each in leaks if id(each.thing) not in held]
