"""aiohttp's `loop` fixture and its flags. The kit's pytest plugin runs async tests on that loop.

A test that is marked for pytest-asyncio, anyio or the kit gets its loop from there instead.
"""

import asyncio
import contextlib
import inspect
import warnings
from collections.abc import Generator, Iterator
from typing import Any

import pytest

from asynctest_kit import pytest_plugin
from asynctest_kit.compat.aiohttp.loops import LoopFactory, loop_context
from asynctest_kit.extras import require
from asynctest_kit.pytest_plugin import inspecting
from asynctest_kit.pytest_plugin.suite import Adopter

__tracebackhide__ = True

_LOOP_NAMES = ("pyloop", "uvloop")


def is_claimed(node: Any) -> bool:
    """Tell whether this test's loop comes from elsewhere than the `loop` fixture."""
    if "anyio_backend" in getattr(node, "fixturenames", ()) or node.get_closest_marker("kit"):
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


def pytest_configure(config: pytest.Config) -> None:
    """Have the kit run the tests that nothing else claims, with no check for lost errors."""
    if not config.pluginmanager.is_registered(pytest_plugin):
        config.pluginmanager.register(pytest_plugin, pytest_plugin.__name__)
    adopter = Adopter(lambda item: not is_claimed(item), {"strict": False})
    pytest_plugin.activate(config).suite.adopter = adopter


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
        request.getfixturevalue("_kit_stack")  # makes the test's plugin open its loop
        yield asyncio.get_event_loop()
        return
    with loop_context(loop_factory, fast) as made:
        made.set_debug(loop_debug or made.get_debug())
        yield made


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: pytest.Item) -> Generator[None, None, None]:
    """Fail an async test that causes a RuntimeWarning, as aiohttp's plugin does."""
    if (
        not inspecting.is_plain_function(item)
        or not inspecting.is_async_test(item)
        or is_claimed(item)
    ):
        return (yield)
    with _noting_warnings() as caught:
        yield
    for each in caught:
        if each.category is RuntimeWarning:  # without `strict`, the only sign of a forgotten await
            raise RuntimeError(f"{each.filename}:{each.lineno}: RuntimeWarning: {each.message}")


@contextlib.contextmanager
def _noting_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Record the warnings of a block, and pass them on afterwards."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield caught
    finally:
        for each in caught:
            warnings.showwarning(each.message, each.category, each.filename, each.lineno)
