"""What virtual time needs from the interpreter and the standard library that has no public name.

tests/clocks/ uses each of these on the real thing, so a release that moves one fails there.
"""

import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

from asynctest_kit.introspection.private_apis import keep_for_ever
from asynctest_kit.introspection.real_time import own_time_module

# For METH_NOARGS and METH_O, the function of the C API that takes the same arguments.
_CALLERS = {4: "PyObject_CallObject", 8: "PyObject_CallOneArg"}
_CANNOT_DIVERT = (
    'virtual_time="all" needs CPython with ctypes, and can\'t redirect time.{}() on this Python. '
    "Use virtual_time=True."
)


def thread_with_ident(ident: int) -> threading.Thread | None:
    """Return that thread. Unlike current_thread(), this never adds a dummy thread."""
    if (active := getattr(threading, "_active", None)) is None:
        active = {each.ident: each for each in threading.enumerate()}
    return active.get(ident)


def module_of_target(thread: object) -> str:
    """Return the name of the module whose function `thread` was given to run, or ""."""
    return str(getattr(getattr(thread, "_target", None), "__module__", None) or "")


def target_module(run_frame: FrameType) -> str:
    """Return the module of the function that the `Thread.run` in this frame has called."""
    return module_of_target(run_frame.f_locals.get("self"))


def process_pool_has_jobs(frame: FrameType) -> bool | None:
    """Tell whether the pool that `frame` serves is at work. None: it serves no process pool."""
    where = frame.f_globals.get("__name__"), frame.f_code.co_name
    if where == ("concurrent.futures.process", "wait_result_broken_or_wakeup"):
        return bool(frame.f_locals["self"].pending_work_items)
    if where[0] == "multiprocessing.pool" and where[1] in ("_handle_workers", "_handle_results"):
        return bool(frame.f_locals["cache"])
    return None


def has_multiprocessing_children() -> bool:
    """Tell whether multiprocessing has started a process that nobody has seen end."""
    return bool(getattr(sys.modules.get("multiprocessing.process"), "_children", ()))


class Diversion:
    """A switch that makes a built-in function call `stand_in`, under every name that it has.

    CPython's function object holds a C function and a first argument for it, side by side. The
    switch overwrites the two with PyObject_Call... and `stand_in`, so errors pass through as usual.
    """

    def __init__(self, builtin: Any, stand_in: Callable[..., object]) -> None:
        refusal = RuntimeError(_CANNOT_DIVERT.format(builtin.__name__))
        if sys.implementation.name != "cpython" or builtin in vars(own_time_module).values():
            raise refusal
        try:
            import ctypes
        except ImportError:
            raise refusal from None

        class Definition(ctypes.Structure):
            _fields_ = (
                ("name", ctypes.c_char_p),
                ("function", ctypes.c_void_p),
                ("flags", ctypes.c_int),
                ("doc", ctypes.c_char_p),
            )

        pair = ctypes.c_size_t * 2
        fields = pair.from_address(id(builtin) + object.__basicsize__)
        old = Definition.from_address(fields[0])  # nothing is read until a field is
        if fields[1] != id(builtin.__self__) or old.flags not in _CALLERS:
            raise refusal
        address = ctypes.cast(ctypes.pythonapi[_CALLERS[old.flags]], ctypes.c_void_p)
        new = Definition(old.name, address, old.flags, old.doc)
        # With a module as its `__self__`, the function keeps its repr and can still be pickled.
        kind = type("module", (type(sys),), {"__call__": staticmethod(stand_in)})
        module = kind(builtin.__self__.__name__)
        for each in (builtin, new, module):
            keep_for_ever(each)
        self._memory = memoryview(fields).cast("B")
        self._off = bytes(fields)
        self._on = bytes(pair(ctypes.addressof(new), id(module)))

    def switch(self, on: bool) -> None:
        """Divert the calls, or stop. It is one write, so with the GIL no thread sees half of it."""
        self._memory[:] = self._on if on else self._off
