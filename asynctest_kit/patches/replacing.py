"""Temporary replacements of attributes, which nest and undo safely."""

from collections.abc import Callable
from typing import Any


def replace(owner: object, name: str, value: object) -> Callable[[], None]:
    """Set an attribute, and return a function that puts the old value back.

    If someone else has replaced it since, theirs stays.
    """
    previous = getattr(owner, name)
    setattr(owner, name, value)

    def undo() -> None:
        if getattr(owner, name) is value:
            setattr(owner, name, previous)

    return undo


def shadow(instance: object, name: str, value: object) -> Callable[[], None]:
    """Like `replace`, for a method of one instance. Undoing it leaves no reference cycle."""
    # Not through vars(): making the instance's dict slows every later call of its methods.
    inherited: Any = getattr(type(instance), name, None)
    if not hasattr(inherited, "__get__") or getattr(instance, name) != inherited.__get__(instance):
        return replace(instance, name, value)
    setattr(instance, name, value)

    def undo() -> None:
        if getattr(instance, name) is value:
            delattr(instance, name)

    return undo


def wrap(owner: object, name: str, wrapper: Callable[..., Any]) -> Callable[[], None]:
    """Until undone, call `wrapper(original, ...)` in place of a function or method."""
    original = getattr(owner, name)
    active = [wrapper]

    def replacement(*args: Any, **kwargs: Any) -> Any:
        for each in active:  # none once undone, for someone who has kept the replacement
            return each(original, *args, **kwargs)
        return original(*args, **kwargs)

    # trio binds socket methods at import, and is matched by name. functools.wraps is slow.
    replacement.__name__, vars(replacement)["__wrapped__"] = name, original
    restore = replace(owner, name, replacement)

    def undo() -> None:
        active.clear()
        restore()

    return undo


def after_each_call(cls: type, method: str, notify: Callable[[Any], None]) -> Callable[[], None]:
    """Pass `self` to `notify` after each successful call of a method, until undone."""

    def call(original: Any, self: object, /, *args: Any, **kwargs: Any) -> Any:
        result = original(self, *args, **kwargs)
        notify(self)
        return result

    return wrap(cls, method, call)


def undo_all(steps: list[Callable[[], Any]]) -> None:
    """Empty `steps`, calling the last first. An ExitStack would slow a short test down."""
    while steps:
        steps.pop()()
