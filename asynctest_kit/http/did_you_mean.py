"""Errors that name the kit's spelling for what other test clients call something else."""

import dis
import sys
from collections.abc import Callable, Collection, Mapping
from typing import NoReturn, TypeVar

Class = TypeVar("Class", bound=type)

_LOOK_AHEAD = 64
_BOOKKEEPING = ("CACHE", "NOP", "PRECALL", "PUSH_NULL")
_ARGUMENTS = {
    "allow_redirects": "follow_redirects",
    "environ_base": "extras",
    "environ_overrides": "extras",
    "form": "data",
    "mimetype": "content_type",
    "protocol": "scheme",
    "query": "params",
    "raise_request_exception": "raise_app_errors",
    "raise_server_exceptions": "raise_app_errors",
    "request_timeout": "timeout",
    "verify": "ssl_context",
}


def no_such_argument(owner: str, name: str, known: Collection[str]) -> TypeError:
    """Build the error for a keyword that `owner`, such as "A request", doesn't take."""
    import difflib

    close = [_ARGUMENTS[name]] if _ARGUMENTS.get(name) in known else []
    close = close or difflib.get_close_matches(name, known, 1)
    advice = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(sorted(known))}."
    if name == "url":
        advice = "Give the path or URL without a keyword."
    return TypeError(f"{owner} has no argument {name!r}. {advice}")


def refuse_call(name: str) -> None:
    """Raise if the cached property `name`, which calls this, is being read only to be called.

    Python's own message would be "'dict' object is not callable". The value can't say more without
    ceasing to be a plain dict, so this reads the next instructions of the code that asked for it.
    """
    frame = sys._getframe(3)
    code = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + _LOOK_AHEAD]
    steps = [(dis.opname[op], value) for op, value in zip(code[::2], code[1::2], strict=True)]
    match [step for step in steps if step[0] not in _BOOKKEEPING]:
        case [("LOAD_METHOD", _), *_]:
            called = True
        case [("LOAD_ATTR", flags), *_] if sys.version_info >= (3, 12) and flags & 1:
            called = True
        # pytest rewrites an assert so that each part of it goes through a variable.
        case [("LOAD_ATTR", _), ("STORE_FAST", stored), (load, loaded), ("CALL", 0), *_]:
            called = load.startswith("LOAD_FAST") and stored == loaded
        case [("LOAD_ATTR", _), ("STORE_FAST_LOAD_FAST", both), ("CALL", 0), *_]:
            called = both >> 4 == both & 15
        case _:
            called = False
    if called:
        raise TypeError(f"response.{name} is a property. Write it without the parentheses.")


def suggesting(instead: Mapping[str, str]) -> Callable[[Class], Class]:
    """Decorate a class so that getting or setting one of these names says what to use."""

    def decorate(cls: Class) -> Class:
        for name, advice in instead.items():
            setattr(cls, name, _Missing(name, advice))
        return cls

    return decorate


class _Missing:
    """An attribute that only raises. A `__getattr__` would slow down those that do exist."""

    def __init__(self, name: str, advice: str) -> None:
        self._problem = f"has no attribute {name!r}. Use {advice}."

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError(f"{owner.__name__!r} object {self._problem}")

    def __set__(self, instance: object, value: object) -> NoReturn:
        self.__get__(instance, type(instance))
