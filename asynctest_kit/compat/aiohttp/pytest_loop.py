"""The part of the pytest plugin that runs async tests and fixtures on the `loop` fixture.

A test that pytest-asyncio or anyio has claimed is left to that plugin, fixtures and all.
"""

import asyncio
import contextlib
import functools
import inspect
import warnings
from collections.abc import Callable, Generator, Iterator
from typing import Any

import pytest

from asynctest_kit.compat.aiohttp.loops import LoopFactory, loop_context
from asynctest_kit.compat.user_owned_loop import run_on
from asynctest_kit.extras import require

__tracebackhide__ = True

# A suite may run a test on another loop by asking for it under one of the first three names.
_LOOP_FIXTURES = ("proactor_loop", "selector_loop", "uvloop_loop", "loop")
_LOOP_NAMES = ("pyloop", "uvloop")


def is_claimed(node: Any) -> bool:
    """Tell whether another plugin runs this test."""
    if "anyio_backend" in getattr(node, "fixturenames", ()):
        return True
    config = node.config
    if not any(map(config.pluginmanager.has_plugin, ("asyncio", "pytest_asyncio.plugin"))):
        return False
    # In auto mode the mark comes only after the test has been parametrised.
    is_auto = (config.getoption("asyncio_mode") or config.getini("asyncio_mode")) == "auto"
    is_marked = node.get_closest_marker("asyncio") is not None
    return is_marked or (is_auto and inspect.iscoroutinefunction(getattr(node, "obj", None)))


def pytest_addoption(parser: pytest.Parser) -> None:
    """Take the flags of aiohttp's plugin, which suites have in their configuration."""
    add = parser.getgroup("aiohttp").addoption
    add("--aiohttp-loop", default="pyloop", help="pyloop, uvloop or all; a ? marks one as optional")
    add("--aiohttp-fast", action="store_true", help="collect no garbage after each test")
    add("--aiohttp-enable-loop-debug", action="store_true", help="turn on asyncio's debug mode")


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Run each test that needs a loop on each kind that `--aiohttp-loop` names."""
    if "loop_factory" in metafunc.fixturenames and not is_claimed(metafunc.definition):
        factories = _loop_factories(metafunc.config.getoption("--aiohttp-loop"))
        metafunc.parametrize("loop_factory", factories.values(), ids=list(factories))


def _loop_factories(option: str) -> dict[str, LoopFactory]:
    factories: dict[str, LoopFactory] = {}
    for word in ("pyloop,uvloop?" if option == "all" else option).replace(",", " ").split():
        name = word.rstrip("?")
        try:
            if name not in _LOOP_NAMES:
                raise pytest.UsageError(f"--aiohttp-loop takes pyloop, uvloop or all, not {name}.")
            library = asyncio if name == "pyloop" else require(name, "--aiohttp-loop=uvloop")
        except (pytest.UsageError, ModuleNotFoundError):
            if name == word:
                raise
        else:
            factories[name] = library.new_event_loop
    if not factories:
        raise pytest.UsageError(f"--aiohttp-loop={option} names no loop that is installed.")
    return factories


@pytest.fixture
def loop_factory(pytestconfig: pytest.Config) -> LoopFactory:
    """What makes the `loop`. This one serves a test whose need for a loop shows only as it runs."""
    return next(iter(_loop_factories(pytestconfig.getoption("--aiohttp-loop")).values()))


@pytest.fixture
def fast(pytestconfig: pytest.Config) -> bool:
    """Whether `--aiohttp-fast` was given."""
    return bool(pytestconfig.getoption("--aiohttp-fast"))


@pytest.fixture
def loop_debug(pytestconfig: pytest.Config) -> bool:
    """Whether `--aiohttp-enable-loop-debug` was given."""
    return bool(pytestconfig.getoption("--aiohttp-enable-loop-debug"))


@pytest.fixture
def loop(
    request: pytest.FixtureRequest, loop_factory: LoopFactory, fast: bool, loop_debug: bool
) -> Iterator[asyncio.AbstractEventLoop]:
    """The test's event loop."""
    if is_claimed(request.node):
        request.getfixturevalue("_kit_stack")  # makes the other plugin open its loop
        yield asyncio.get_event_loop()
        return
    with loop_context(loop_factory, fast) as made:
        made.set_debug(loop_debug or made.get_debug())
        yield made


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_fixture_setup(fixturedef: Any, request: Any) -> Generator[None, object, object]:
    """Stand in for an async fixture that no other plugin has taken, while pytest calls it."""
    function = fixturedef.func
    if not inspect.iscoroutinefunction(function) and not inspect.isasyncgenfunction(function):
        return (yield)
    if fixturedef.scope != "function" or is_claimed(request.node):
        return (yield)
    # Asked for now, so that pytest ends the loop after this fixture.
    fixturedef.func = _on_loop(function, request.getfixturevalue("loop"), request.fixturename)
    try:
        return (yield)
    finally:
        fixturedef.func = function


def _on_loop(function: Any, loop: asyncio.AbstractEventLoop, name: str) -> Callable[..., Any]:
    unbound = getattr(function, "__func__", function)
    run = functools.partial(run_on, loop, what=f"The fixture {name}")
    end = object()

    def stand_in(*args: Any, **kwargs: Any) -> Iterator[Any]:
        made = unbound(*args, **kwargs)
        if not inspect.isasyncgen(made):
            yield run(lambda: made)
            return
        while (value := run(lambda: anext(made, end))) is not end:
            yield value

    functools.update_wrapper(stand_in, unbound)
    # pytest binds a class's fixture to each test's own instance.
    return stand_in.__get__(function.__self__) if inspect.ismethod(function) else stand_in


@pytest.hookimpl(wrapper=True, trylast=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> Generator[None, object, object]:
    """Stand in for an async test while pytest calls it."""
    test = pyfuncitem.obj
    if not inspect.iscoroutinefunction(test) or is_claimed(pyfuncitem):
        return (yield)
    loops: Any = (pyfuncitem.funcargs.get(name) for name in _LOOP_FIXTURES)
    given = next(filter(None, loops), None)
    fast = pyfuncitem.config.getoption("--aiohttp-fast")

    def stand_in(**arguments: object) -> object:
        with _noting_warnings() as caught:
            with contextlib.nullcontext(given) if given else loop_context(fast=fast) as loop:
                result = run_on(loop, lambda: test(**arguments), pyfuncitem.name)
        for each in caught:
            if each.category is RuntimeWarning:  # the only sign of a forgotten await
                raise RuntimeError(f"{each.filename}:{each.lineno}: RuntimeWarning: {each.message}")
        return result

    pyfuncitem.obj = stand_in
    try:
        return (yield)
    finally:
        pyfuncitem.obj = test


@contextlib.contextmanager
def _noting_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Record the warnings of a block, and pass them on afterwards."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield caught
    finally:
        for each in caught:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
