"""Find a backend: by its name, or the one whose loop is running the caller.

Code above this folder uses anyio where it can. What is here serves where anyio can't: in a plain
async test, which must not pay for importing it, and for tasks that belong to no task group.
"""

import functools
import importlib
import sys
from collections.abc import Awaitable, Callable
from typing import Any

from asynctest_kit.backends.asyncio.backend import BACKEND as _ASYNCIO
from asynctest_kit.backends.asyncio.private_apis import running_asyncio_loop
from asynctest_kit.core.interfaces import Backend, BackgroundTask
from asynctest_kit.extras import require
from asynctest_kit.settings import BACKENDS, parse_backends

_loaded: dict[str, Backend] = {_ASYNCIO.name: _ASYNCIO}


def backend_named(name: str) -> Backend:
    """Return the backend of that name. It is `BACKEND` in the module `backends.NAME.backend`."""
    if name == _ASYNCIO.name:
        return _ASYNCIO
    parse_backends(name, "backend")
    require(name, f"The {name} backend")
    return _load(name)


def _load(name: str) -> Backend:
    if name not in _loaded:
        _loaded[name] = importlib.import_module(f"asynctest_kit.backends.{name}.backend").BACKEND
    return _loaded[name]


def loaded_backends() -> list[Backend]:
    """Return the backends that have been used. It imports nothing, so the collector may call it."""
    return list(_loaded.values())


def running_backend() -> Backend | None:
    """Return the backend whose loop is running the caller, if one is. uvloop counts as asyncio."""
    if running_asyncio_loop() is not None:
        return _ASYNCIO
    for name in BACKENDS:
        if sys.modules.get(name) is not None and (backend := _load(name)).is_running():
            return backend
    return None


def current_backend() -> Backend:
    """Like `running_backend`, for async code, which always has one."""
    return _ASYNCIO if running_asyncio_loop() is not None else running_backend() or _ASYNCIO


def spawn(function: Callable[..., Awaitable[object]], *args: Any, name: str = "") -> BackgroundTask:
    """Run `function(*args)` in a new task on the running loop. What it raises is a lost error."""
    name = name or getattr(function, "__qualname__", "task")
    return current_backend().spawn(functools.partial(function, *args), name)


def checkpoint() -> Awaitable[None]:
    """Let the other tasks of the running loop take a turn."""
    return current_backend().checkpoint()
