"""Give pytest a plain generator in place of a fixture's function, whose steps the kit then runs."""

import functools
import inspect
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import pytest

from asynctest_kit.pytest_plugin.private_apis import FixtureDef

__tracebackhide__ = True

#: Runs a step, which may return something to await, and returns the result. The text names it.
StepRunner = Callable[[str, Callable[[], Any]], Any]

_END = object()


class Steps(NamedTuple):
    """Where the two halves of a fixture run."""

    set_up: StepRunner
    tear_down: StepRunner


def stand_in_for(
    fixture: FixtureDef, host: Callable[[], AbstractContextManager[Steps]]
) -> Callable[..., Any]:
    """Return the stand-in. It holds `host()` open for as long as the fixture is set up."""
    function, name = fixture.func, fixture.argname
    unbound = getattr(function, "__func__", function)

    def stand_in(*args: Any, **kwargs: Any) -> Iterator[Any]:
        set_function(fixture, function)  # what runs from here on should see the real one
        with host() as steps:
            yield from _drive(name, functools.partial(unbound, *args, **kwargs), steps)

    # Without its attributes, by which another plugin would know it for one of its own.
    functools.update_wrapper(stand_in, unbound, updated=())
    # pytest binds a class's fixture to each test's own instance.
    return stand_in.__get__(function.__self__) if inspect.ismethod(function) else stand_in


def set_function(fixture: FixtureDef, function: Callable[..., Any]) -> None:
    """Change what pytest calls to set `fixture` up."""
    fixture.func = function  # type: ignore[misc]


def _drive(name: str, call: Callable[[], Any], steps: Steps) -> Iterator[Any]:
    # Each result comes in a list, so that nothing awaits or refuses the fixture's value.
    first, last = f"The fixture {name}", f"The teardown of the fixture {name}"
    if inspect.iscoroutinefunction(call):
        yield steps.set_up(first, lambda: _awaited(call))[0]
        return
    if inspect.isasyncgenfunction(call):
        made = call()
        advance: Callable[[], Any] = functools.partial(_awaited, lambda: anext(made, _END))
        close: Callable[[], Any] = made.aclose
    elif inspect.isgeneratorfunction(call):
        made = call()
        advance, close = lambda: [next(made, _END)], made.close
    else:
        yield steps.set_up(first, lambda: [call()])[0]
        return
    if (value := steps.set_up(first, advance)[0]) is _END:
        return  # pytest says that it did not yield a value
    yield value
    if (result := steps.tear_down(last, advance)) and result[0] is not _END:
        steps.tear_down(last, close)
        pytest.fail(f"The fixture {name} has more than one 'yield'.", pytrace=False)


async def _awaited(start: Callable[[], Any]) -> list[Any]:
    return [await start()]
