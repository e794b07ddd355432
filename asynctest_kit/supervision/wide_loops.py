"""The loops of `loop_scope="module"` and `"session"`, which both front ends share."""

import functools
import os
from collections.abc import Callable, Hashable

from asynctest_kit.introspection.private_apis import keep_for_ever
from asynctest_kit.settings import Options
from asynctest_kit.supervision.opening import OpenLoop
from asynctest_kit.supervision.shared_loop import SharedLoop

__unittest = True  # unittest leaves this module's frames out of tracebacks
__tracebackhide__ = True  # and so does pytest

_open: dict[Hashable, SharedLoop] = {}


def wide_loop(
    scope: Hashable,
    kind: Hashable,
    options: Options,
    open_loop: Callable[[], OpenLoop],
    at_end: Callable[[Callable[[], None]], object],
) -> SharedLoop:
    """Return the loop of `scope`, which is "session" or a module's name. The first call opens it.

    `kind` is the backend's name, or whatever else tells apart loops that can't stand in for each
    other. `at_end` is given a function to call when the scope ends; what it raises fails the run.
    """
    key = scope, kind, bool(options.virtual_time)
    if key not in _open:
        _open[key] = SharedLoop(open_loop(), options)
        at_end(functools.partial(_close, key, _open[key]))
    return _open[key]


def _close(key: Hashable, loop: SharedLoop) -> None:
    if _open.get(key) is loop:
        del _open[key]
        loop.close()
        loop.check_leaks()


def _leave_to_parent() -> None:
    if _open:
        keep_for_ever(list(_open.values()))  # closing one would disturb the parent's descriptors
        _open.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_leave_to_parent)
