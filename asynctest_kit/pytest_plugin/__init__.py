"""The pytest plugin: its flags, its marker and its fixtures. `hooks.py` runs the tests.

pytest loads this module for every suite, so it imports the rest of the kit only once a suite has
asked for it.
"""

import functools
import inspect
import os
import sys
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Generator, Iterator
from contextlib import AsyncExitStack, ExitStack
from types import ModuleType
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from asynctest_kit.client.clients import AsyncTestClient, TestClient
    from asynctest_kit.pytest_plugin.handle import KitTest
    from asynctest_kit.pytest_plugin.hooks import Hooks
    from asynctest_kit.servers.server import TestServer

_LOOP_SCOPES = ("function", "class", "module", "package", "session")
_HOOKS = f"{__name__}.hooks"
_TOTALS = pytest.StashKey[Counter[str]]()

# In pytest's own TOML table, values have types.
_ANY_SCALAR: Any = str | int | float | bool if pytest.version_tuple[:2] >= (9, 2) else "string"
_SWITCH = "true|false"
#: Each option's values and meaning. One that takes true may be given as a bare flag.
_OPTIONS = {
    "timeout": ("SECONDS", "deadline of each wait: 10, 500ms, 2m or none"),
    "backends": ("NAMES", "asyncio, uvloop or trio; several with commas"),
    "strict": (f"{_SWITCH}|warn", "whether an error that nothing catches fails its test"),
    "check_leaks": (_SWITCH, "fail tests that leave tasks, threads or sockets"),
    "max_block": ("SECONDS", "fail tests that hold the loop this long"),
    "virtual_time": (f"{_SWITCH}|all", "skip sleeps; with all, the time module follows too"),
    "loop_scope": ("SCOPE", "who shares a loop: test, class, module or session"),
    "explore": ("N", "look for races, with N schedules for each test"),
    "explore_seed": ("N", "try other schedules than the usual ones"),
    "replay": ("TOKENS", "schedules that are always run"),
    "stretch_sleeps": (_SWITCH, "whether a schedule may make short sleeps longer"),
    "transport": ("NAME", "how requests reach an app: socket or memory"),
    "raise_app_errors": (_SWITCH, "raise an app's exception from the request"),
    "wait_for_app": (_SWITCH, "end a request only when the app's call has ended"),
}


def _flag(option: str) -> str:
    return f"--kit-{option.replace('_', '-')}"


def pytest_addoption(parser: pytest.Parser) -> None:
    """Declare `--kit`, and a flag and an ini setting for each option."""
    group = parser.getgroup("asynctest-kit")
    text = "run async tests and fixtures with asynctest-kit's checks"
    group.addoption("--kit", action="store_true", help=text)
    parser.addini("kit", text, type="bool")
    for name, (values, text) in _OPTIONS.items():
        bare: dict[str, Any] = {"nargs": "?", "const": "true"} if _SWITCH in values else {}
        group.addoption(_flag(name), metavar=values, help=text, **bare)
        kind: Any = "args" if name in ("backends", "replay") else _ANY_SCALAR
        parser.addini(f"kit_{name}", text, kind, default="")


def _takes_all(config: pytest.Config, flags: object) -> bool:
    asked = getattr(flags, "kit", False) or getattr(flags, "kit_explore", None)
    # Under another plugin, a schedule's token would be ignored, and the test would pass.
    return bool(asked or config.getini("kit") or os.environ.get("ASYNC_TEST_SCHEDULE"))


@pytest.hookimpl(wrapper=True)
def pytest_load_initial_conftests(early_config: pytest.Config) -> Generator[None, None, None]:
    """Stand in for the plugins that a suite expects, before pytest looks for their flags."""
    yield
    if _takes_all(early_config, early_config.known_args_namespace):
        _provide_peers(early_config)


def _provide_peers(config: pytest.Config) -> None:
    from asynctest_kit.pytest_plugin.peers import aiohttp_plugin, anyio_plugin, asyncio_plugin

    for peer in (anyio_plugin, asyncio_plugin, aiohttp_plugin):
        peer.provide(config)


def pytest_configure(config: pytest.Config) -> None:
    """Declare the marker, and put the flags and the ini settings into force."""
    text = "kit(**options): run the test with asynctest-kit's checks, and these options"
    config.addinivalue_line("markers", text)
    given = {}
    for name in _OPTIONS:
        if (flagged := config.getoption(f"kit_{name}", None)) is not None:
            given[name] = flagged, _flag(name)
        elif (written := _ini_text(config, f"kit_{name}")) != "":
            given[name] = written, f"kit_{name}"
    if given:
        from asynctest_kit.pytest_plugin import options

        options.apply_to_run(config, given)
    if _takes_all(config, config.option):
        _provide_peers(config)
        activate(config)


def _ini_text(config: pytest.Config, name: str) -> str:
    value = config.getini(name)
    return " ".join(value) if isinstance(value, list) else str(value)


def activate(config: pytest.Config) -> "Hooks":
    """Return the hooks that run tests. The first call registers them."""
    if (hooks := _active(config)) is None:
        from asynctest_kit.pytest_plugin.hooks import Hooks
        from asynctest_kit.pytest_plugin.suite import Suite

        hooks = Hooks(Suite(config, _takes_all(config, config.option)))
        config.pluginmanager.register(hooks, _HOOKS)
    return hooks


def _active(config: pytest.Config) -> "Hooks | None":
    return config.pluginmanager.get_plugin(_HOOKS)


def _asks_for_kit(item: pytest.Item) -> bool:
    has_fixture = "kit_test" in getattr(item, "fixturenames", ())
    return has_fixture or item.get_closest_marker("kit") is not None


@pytest.hookimpl(trylast=True)
def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    """Make a test for each backend."""
    if _active(metafunc.config) is not None or _asks_for_kit(metafunc.definition):
        activate(metafunc.config).add_backends(metafunc)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_finish(session: pytest.Session) -> None:
    """Look for markers that came from a parameter or a hook, and be ready to report."""
    if _active(session.config) is None and any(map(_asks_for_kit, session.items)):
        activate(session.config)
    if "asynctest_kit.tally" in sys.modules:  # the suite uses the kit, if only its test cases
        from asynctest_kit.pytest_plugin import reports

        if not session.config.pluginmanager.is_registered(reports):
            session.config.pluginmanager.register(reports)


def _totals(config: pytest.Config) -> Counter[str]:
    totals = config.stash.setdefault(_TOTALS, Counter())
    if (tally := sys.modules.get("asynctest_kit.tally")) is not None:
        totals.update(tally.take())
    return totals


@pytest.hookimpl(trylast=True)
def pytest_sessionfinish(session: pytest.Session) -> None:
    """In one of xdist's workers, hand over the counts."""
    if (output := getattr(session.config, "workeroutput", None)) is not None:
        output[__name__] = dict(_totals(session.config))


@pytest.hookimpl(optionalhook=True)
def pytest_testnodedown(node: Any) -> None:
    """Add up the counts of xdist's workers."""
    _totals(node.config).update(getattr(node, "workeroutput", {}).pop(__name__, {}))


def pytest_terminal_summary(terminalreporter: Any, config: pytest.Config) -> None:
    """Print the counts: of lost errors that were only warnings, and of explored tests."""
    if not hasattr(config, "workeroutput") and (totals := _totals(config)):
        from asynctest_kit import tally

        terminalreporter.section("asynctest-kit")
        for line in tally.describe(totals):
            terminalreporter.line(line)


# It always means the test that is running. So wider fixtures, and Hypothesis, can use it too.
@pytest.fixture(scope="session")
def kit_test() -> "KitTest":
    """What `self` gives in a test case, such as `clock` and `expect_background_error`."""
    from asynctest_kit.pytest_plugin.handle import KitTest

    return KitTest()


@pytest.fixture
def _kit_client_options(request: pytest.FixtureRequest) -> dict[str, Any]:
    """The clients' arguments that the marker, a flag or an ini setting has given."""
    from asynctest_kit import settings
    from asynctest_kit.pytest_plugin import options

    given = settings.command_line | options.marked(request.node)
    names = given.keys() & {"transport", "raise_app_errors", "wait_for_app"}
    return {name: given[name] for name in names}


def _client(
    kind: Callable[..., Any], defaults: dict[str, Any], /, *args: Any, **kwargs: Any
) -> Any:
    from asynctest_kit.servers.server import TestServer

    if isinstance(args[0] if args else kwargs.get("app"), str | TestServer):
        defaults = {name: each for name, each in defaults.items() if name != "transport"}
    return kind(*args, **defaults | kwargs)


@pytest.fixture
def kit_client(
    _kit_app_errors: None, _kit_client_options: dict[str, Any]
) -> Iterator[Callable[..., "TestClient"]]:
    """`kit_client(app, ...)` returns an open TestClient, which is closed after the test."""
    from asynctest_kit.client.clients import TestClient

    make = functools.partial(_client, TestClient, _kit_client_options)
    with ExitStack() as stack:
        yield lambda *args, **kwargs: stack.enter_context(make(*args, **kwargs))


@pytest.fixture
def kit_async_client(
    _kit_stack: AsyncExitStack, _kit_client_options: dict[str, Any]
) -> Callable[..., Awaitable["AsyncTestClient"]]:
    """`await kit_async_client(app_or_server, ...)` returns an open AsyncTestClient.

    It is closed after the test.
    """
    from asynctest_kit.client.clients import AsyncTestClient

    make = functools.partial(_client, AsyncTestClient, _kit_client_options)
    return lambda *args, **kwargs: _kit_stack.enter_async_context(make(*args, **kwargs))


@pytest.fixture
def kit_server(_kit_stack: AsyncExitStack) -> Callable[..., Awaitable["TestServer"]]:
    """`await kit_server(app, ...)` returns a running TestServer, which stops after the test."""
    from asynctest_kit.servers.server import TestServer

    return lambda *args, **kwargs: _kit_stack.enter_async_context(TestServer(*args, **kwargs))


@pytest.fixture
def _kit_app_errors(request: pytest.FixtureRequest) -> Iterator[None]:
    """Show the traceback behind each 500 if the test fails."""
    from asynctest_kit.apps.error_capture import observers
    from asynctest_kit.introspection.code_origin import format_error

    def show(error: BaseException) -> None:
        request.node.add_report_section("call", "app error", format_error(error))

    observers.append(show)
    yield
    observers.remove(show)


@pytest.fixture
def _kit_stack(request: pytest.FixtureRequest, _kit_app_errors: None) -> AsyncExitStack:
    """An exit stack that unwinds on the test's own loop, whichever plugin runs that."""
    if (hooks := _active(request.config)) and (own := hooks.exit_stack(request)) is not None:
        return own
    marker = request.node.get_closest_marker("asyncio")
    if marker is not None and _pytest_asyncio(request.config) is not None:
        scope = marker.kwargs.get("loop_scope") or marker.kwargs.get("scope")
        name = f"_kit_stack_{scope or _default_loop_scope(request.config)}"
    elif "anyio_backend" in request.fixturenames:
        name = "_kit_stack_anyio"
    else:
        pytest.fail(
            "kit_async_client and kit_server need an async test. Run pytest with --kit, or mark "
            "the test with @pytest.mark.kit, @pytest.mark.anyio, or @pytest.mark.asyncio from "
            "pytest-asyncio 0.24 or later. In a plain test use kit_client, with "
            "transport='socket' for a live server.",
            pytrace=False,
        )
    stack: AsyncExitStack = request.getfixturevalue(name)
    return stack


def _stack_fixture(decorate: Callable[..., Any]) -> Any:
    # A new function each time, as pytest-asyncio stores its settings on it.
    async def stack() -> AsyncIterator[AsyncExitStack]:
        async with AsyncExitStack() as entered:
            yield entered

    return decorate(stack)


_kit_stack_anyio = _stack_fixture(pytest.fixture(name="_kit_stack_anyio"))


def _pytest_asyncio(config: pytest.Config) -> Any:
    """Return the plugin, unless it is off or too old (before 0.24) to know of loop scopes."""
    manager = config.pluginmanager
    plugin = manager.get_plugin("asyncio") or manager.get_plugin("pytest_asyncio.plugin")
    fixture = getattr(plugin, "fixture", None)
    return plugin if fixture and "loop_scope" in inspect.signature(fixture).parameters else None


def _default_loop_scope(config: pytest.Config) -> str:
    try:
        return str(config.getini("asyncio_default_test_loop_scope"))
    except ValueError:  # pytest-asyncio before 0.26
        return "function"


def pytest_sessionstart(session: pytest.Session) -> None:
    """pytest-asyncio runs only fixtures that it marked, each on the loop of one scope."""
    if (plugin := _pytest_asyncio(session.config)) is not None:
        stacks = ModuleType("asynctest_kit_asyncio_fixtures")
        for scope in _LOOP_SCOPES:
            name = f"_kit_stack_{scope}"
            setattr(stacks, name, _stack_fixture(plugin.fixture(name=name, loop_scope=scope)))
        session.config.pluginmanager.register(stacks)
