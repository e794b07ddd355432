"""The plan for one test: its options, its backend, and the loop of the test and of each fixture.

| the test | its loop |
|---|---|
| uses no async fixture that outlives it | its own, or that of its `loop_scope` |
| uses such a fixture | the fixture's: the module's loop, or the session's |
| was written for pytest-asyncio | the one that pytest-asyncio would use, and so for each fixture |
| was written for aiohttp's plugin | the value of its `loop` fixture |
"""

import functools
from asyncio import new_event_loop
from collections.abc import Callable, Hashable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import pytest

from asynctest_kit import settings
from asynctest_kit.backends.asyncio.loop import AsyncioLoop
from asynctest_kit.backends.portable import backend_named
from asynctest_kit.pytest_plugin import inspecting, options, private_apis
from asynctest_kit.pytest_plugin.inspecting import loop_scope_for, widest
from asynctest_kit.pytest_plugin.peers import aiohttp_plugin, anyio_plugin
from asynctest_kit.pytest_plugin.private_apis import FixtureDef
from asynctest_kit.pytest_plugin.suite import Suite
from asynctest_kit.supervision.opening import OpenLoop

if TYPE_CHECKING:
    from asynctest_kit.supervision.shared_loop import SharedLoop

__tracebackhide__ = True

BACKEND_PARAMETER = "kit_backend"


class Place(NamedTuple):
    """A loop, which may not be open yet."""

    scope: str
    #: With `kind`, the loop's name in `wide_loop`.
    owner: Hashable
    kind: Hashable
    options: settings.Options
    open_loop: Callable[[], OpenLoop]
    at_end: Callable[[Callable[[], None]], object]

    @property
    def identity(self) -> Hashable:
        """What is equal for two places only if they mean one loop."""
        return self.owner, self.kind, bool(self.options.virtual_time)

    def shared_loop(self) -> "SharedLoop":
        """Return the loop of a place that is wider than one test. The first call opens it."""
        from asynctest_kit.supervision.wide_loops import wide_loop

        return wide_loop(self.owner, self.kind, self.options, self.open_loop, self.at_end)


class Plan:
    """How to run `item`."""

    #: The fixtures that say which loop to use are being set up, so there is no answer yet.
    is_choosing = False

    def __init__(self, suite: Suite, item: Any) -> None:
        self._suite, self._item = suite, item
        self._chosen_backend: tuple[str, Mapping[str, Any]] | None = None
        self.fixtures = inspecting.fixtures_of(item)
        #: The fixtures that need a loop, with the wide ones that the test may ask for as it runs.
        self.loop_fixtures = suite.loop_fixtures(item, self.fixtures)
        self.is_async = inspecting.is_async_test(item)
        #: The names of its markers.
        self.markers = {marker.name for marker in item.iter_markers()}
        self._is_asked_for = "kit" in self.markers or "kit_test" in item.fixturenames
        is_marked = "anyio" in self.markers
        self._is_asyncios = self.is_async and not is_marked and suite.asyncio.claims(item)
        self._is_anyios = not self._is_asyncios and (
            is_marked or anyio_plugin.chooses_backend(item)
        )
        #: Whether the test was written for another plugin.
        self.is_peers = self._is_anyios or self._is_asyncios
        self._is_adopted = not self.is_peers and suite.is_adopted(item)

    @property
    def is_supervised(self) -> bool:
        """Whether the test is known to need a loop. Another may yet ask for an async fixture."""
        needs_loop = self.is_async or self._is_asked_for or self._has_async_fixtures
        return needs_loop and inspecting.is_plain_function(self._item)

    @property
    def opens_last(self) -> bool:
        """Whether the loop must wait for the fixtures, as it does under anyio's plugin.

        A thread holds one run of trio at a time, and a synchronous fixture may make its own.
        """
        if not self._is_anyios or self._is_asked_for or self._has_async_fixtures:
            return False
        return not backend_named(self.backend()[0]).runs_asyncio_code

    @property
    def _has_async_fixtures(self) -> bool:
        uses_stack = "_kit_stack" in self._item.fixturenames
        return uses_stack or any(each in self.fixtures for each in self.loop_fixtures)

    @functools.cached_property
    def marked(self) -> dict[str, Any]:
        """The options of the test's markers."""
        return options.marked(self._item) if "kit" in self.markers else {}

    @functools.cached_property
    def options(self) -> settings.Options:
        """The options in force."""
        adopter = self._suite.adopter
        is_guest = self._is_adopted and not self._suite.takes_all and not self._is_asked_for
        return options.resolve(
            self._item, self.marked, adopter.defaults if adopter and is_guest else {}
        )

    @property
    def backends(self) -> tuple[str, ...]:
        """The backends that the kit's options ask for, unless the suite chooses in another way."""
        if self._is_anyios or self._lender is not None:
            return ()
        if self._is_asyncios and "backends" not in self.marked:
            names = self.options.backends
            return tuple(name for name in names if backend_named(name).runs_asyncio_code)
        return self.options.backends

    def backend(self) -> tuple[str, Mapping[str, Any]]:
        """Return the name of the test's backend, and anyio's options for it."""
        if self._chosen_backend is None:
            if self.is_choosing:
                return "asyncio", {}  # for an async fixture that the choice depends on
            self.is_choosing = True
            name, given = self._choose_backend()
            self._chosen_backend = name, _without_usual_loop(given) if name == "asyncio" else given
            self.is_choosing = False
        return self._chosen_backend

    def _choose_backend(self) -> tuple[str, Mapping[str, Any]]:
        if self._is_anyios and anyio_plugin.chooses_backend(self._item):
            return anyio_plugin.backend_of(self._item)
        names = self.backends or ("asyncio",)
        name = inspecting.parameters_of(self._item).get(BACKEND_PARAMETER)
        if name not in names:
            if len(names) > 1 and self.is_supervised:
                pytest.fail(
                    "pytest.mark.kit: These backends came too late to make a test for each. Put "
                    "the marker on the function, its class or its module.",
                    pytrace=False,
                )
            name = names[0]
        return name, self._suite.asyncio.loop_options(self._item) if name == "asyncio" else {}

    @functools.cached_property
    def _lender(self) -> FixtureDef | None:
        """The fixture whose value is the test's loop."""
        item = self._item
        if self._is_adopted:
            names = [*item.fixturenames, *["loop"] * self._has_async_fixtures]
        elif aiohttp_plugin.is_loaded(item.config) and not self.is_peers:
            names = item.fixturenames
        else:
            return None
        name = next((each for each in aiohttp_plugin.LOOP_FIXTURES if each in names), None)
        return None if name is None else private_apis.definitions_for(item, name)[-1]

    @property
    def is_borrowed(self) -> bool:
        """Whether the test's loop is the value of a fixture."""
        return self._lender is not None

    @functools.cached_property
    def scope(self) -> str:
        """The scope of the test's loop."""
        item, asyncio = self._item, self._suite.asyncio
        if self._lender is not None:
            return loop_scope_for(self._lender.scope, item)
        scope = loop_scope_for(self.options.loop_scope, item)
        if self.marked.get("loop_scope") == "test":
            return scope
        if self._is_asyncios and "loop_scope" not in self.marked:
            scope = widest(scope, asyncio.test_scope(item))
        declared = []
        for fixture in self.loop_fixtures:
            if (its_own := asyncio.fixture_scope(fixture, item)) is not None:
                declared.append(its_own)
            elif inspecting.is_wide(fixture, item):
                scope = widest(scope, self._suite.shared_scope(item))
        if declared and not self.is_async:  # pytest-asyncio leaves the newest loop current
            return widest(scope, min(declared, key=inspecting.SCOPES.index))
        return scope if self._is_asyncios else widest(scope, *declared)

    def scope_of(self, fixture: FixtureDef) -> str:
        """Return the scope of the loop of a fixture that needs one."""
        item = self._item
        own = loop_scope_for(fixture.scope, item)
        if self._lender is not None and widest(own, self.scope) == self.scope:
            return self.scope
        scope = self._suite.asyncio.fixture_scope(fixture, item)
        if (scope or own) == "function":
            return self.scope
        return scope or widest(own, self._suite.shared_scope(item))

    def place(self, scope: str) -> Place:
        """Return the loop of `scope`, for this test or its fixtures."""
        item, chosen = self._item, self.options
        if scope != self.scope:
            chosen = chosen._replace(virtual_time=settings.resolve({}).virtual_time)
        # Tasks live on from test to test, except on a loop that the kit's own option gave a class.
        if scope != "function" and (scope, chosen.loop_scope) != ("class", "class"):
            chosen = chosen._replace(loop_scope="session" if scope == "session" else "module")
        if scope == self.scope and (lender := self._lender) is not None:
            native = private_apis.request_of(item).getfixturevalue(lender.argname)
            borrow = functools.partial(_borrow, native, lender.argname, chosen)
            return Place(scope, id(native), "asyncio", chosen, borrow, lender.addfinalizer)
        name, given = self.backend()
        backend = backend_named(name)
        node = item.session if scope == "session" else item
        owner: Hashable = "session"
        if scope in ("class", "module"):
            node = item.getparent(pytest.Class if scope == "class" else pytest.Module)
            owner = node if scope == "class" else getattr(node.obj, "__name__", node)
        settled = [(k, tuple(v) if isinstance(v, list) else v) for k, v in sorted(given.items())]

        def open_loop() -> OpenLoop:
            return OpenLoop(backend.new_loop_with(bool(chosen.virtual_time), given))

        kind = (name, *settled) if settled else name
        return Place(scope, owner, kind, chosen, open_loop, node.addfinalizer)


def _without_usual_loop(given: Mapping[str, Any]) -> Mapping[str, Any]:
    """Drop options that only ask for asyncio's usual loop, so that the kit may make its own."""
    maker = given.get("loop_factory") or given.get("use_uvloop")
    if maker and maker is not new_event_loop:
        return given
    return {key: each for key, each in given.items() if key not in ("loop_factory", "use_uvloop")}


def _borrow(native: Any, fixture: str, chosen: settings.Options) -> OpenLoop:
    if chosen.virtual_time:
        raise ValueError(
            f"virtual_time needs the kit's own loop, but this test's comes from the fixture "
            f"{fixture}. Mark the test with pytest.mark.kit(virtual_time=True), or turn it off."
        )
    return OpenLoop(AsyncioLoop(native), owned=False)
