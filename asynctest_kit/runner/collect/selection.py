"""Decide which of the loaded items run, in what order, and which must stay together."""

import sys
from collections.abc import Callable, Collection, Sequence
from fnmatch import fnmatchcase
from typing import Any

from asynctest_kit.runner.collect.items import Item
from asynctest_kit.runner.core.ids import as_ascii, owner_of, scopes_of_test
from asynctest_kit.runner.core.options import Options
from asynctest_kit.runner.core.private_apis import class_name
from asynctest_kit.runner.core.records import Plan


class Focus:
    """The part that the watcher has in a run. This base class is for a run with no watcher."""

    #: What a worker needs in order to make the same focus.
    config: dict[str, Any] | None = None

    def narrow(self, items: list[Item], failed: Collection[str]) -> tuple[list[Item], list[str]]:
        """Return the items to run, in their order, and notes on the choice."""
        return items, []

    def reported(self, is_complete: bool) -> None:
        """The run is over. `is_complete` says that every selected test had its turn."""

    def is_superseded(self) -> bool:
        """Tell whether a save has ended this run, so that nobody wants its summary."""
        return False


def select(
    items: list[Item], options: Options, failed: Collection[str], focus: Focus
) -> tuple[list[Item], Plan]:
    """Apply -k, --shard, --last-failed, --shuffle and the watcher's focus, in that order."""
    notes = [] if items else [_where_tests_are_sought(options)]
    if options.patterns and (total := len(items)):
        items = _keep(
            items, lambda item: any(matches(name, options.patterns) for name in item.ids())
        )
        notes += [] if items else [f"-k matches none of the {total} found. --list shows their ids."]
    had_tests = bool(items)
    if options.shard:
        index, count = options.shard
        total = len(items)
        items = _keep(items, lambda item: _digest(unit_name(item)) % count == index - 1)
        notes.append(f"Shard {index}/{count}: {len(items)} of {total} tests.")
    if options.last_failed:
        again = _keep(items, lambda item: has_failed(item, failed))
        if again and (failed or not all(item.is_load_problem for item in again)):
            items = again
            notes.append("Running the last failures only.")
        else:
            notes.append("No earlier failures are known among these tests: running them all.")
    if options.shuffle is not None:
        items = _shuffled(items, options.shuffle)
        notes.append(f"Shuffled with --shuffle={options.shuffle}")
    items, focus_notes = focus.narrow(items, failed)
    notes += focus_notes
    if "django.test" in sys.modules and not options.no_django:
        items = sorted(items, key=stage)
    return items, Plan(sum(len(item.cases()) for item in items), notes, had_tests and not items)


def _where_tests_are_sought(options: Options) -> str:
    return (
        "Found no tests. They are the test* methods of unittest.TestCase classes.\n"
        f"A folder is searched for files named {options.pattern}; -p takes another pattern."
    )


def _keep(items: list[Item], wanted: Callable[[Item], bool]) -> list[Item]:
    return [item for item in items if item.is_load_problem or wanted(item)]


def matches(name: str, patterns: Sequence[str]) -> bool:
    """Tell whether -k selects a test with this id."""
    for pattern in patterns:
        # A report may have printed the id with escapes.
        text, wanted = (as_ascii(name), as_ascii(pattern)) if "\\" in pattern else (name, pattern)
        # Brackets are a set of characters, as in unittest, or else a part of the name.
        globs = (wanted, wanted.replace("[", "[[]")) if "*" in wanted else ()
        if wanted in text or any(fnmatchcase(text, glob) for glob in globs):
            return True
    return False


def has_failed(item: Item, failed: Collection[str]) -> bool:
    """Tell whether the item, or its class or module, is among the failures."""
    return any(
        scope in failed
        for case, name in zip(item.cases(), item.ids(), strict=True)
        for scope in scopes_of_test(name, owner_of(case, name))
    )


def stage(item: Item) -> int:
    """Return the part of the run, from 0, that Django's order puts the item in.

    Its TestCase needs the rows that migrations made, which its other cases may flush.
    """
    if item.is_load_problem or (django := sys.modules.get("django.test")) is None:
        return 0
    kinds = (django.TestCase, django.SimpleTestCase, object)
    stages = (next(n for n in range(3) if isinstance(case, kinds[n])) for case in item.cases())
    return min(stages, default=0)


def unit_name(item: Item) -> str:
    """Name the group that must run in one process, so that its shared fixture runs once."""
    case = next(iter(item.cases()), item.test)
    cls = type(case)
    module = sys.modules.get(cls.__module__)
    loop_scope = getattr(cls, "_kit_keywords", {}).get("loop_scope")
    if (
        loop_scope == "module"
        or hasattr(module, "setUpModule")
        or hasattr(module, "tearDownModule")
    ):
        return cls.__module__
    is_shared = loop_scope in ("class", "session") or _has_class_fixture(cls)
    return class_name(cls) if is_shared else next(iter(item.ids()), "")


def _has_class_fixture(cls: type) -> bool:
    return any(
        not base.__module__.startswith(("unittest.", "asynctest_kit."))
        and ("setUpClass" in vars(base) or "tearDownClass" in vars(base))
        for base in cls.__mro__
    )


def _digest(text: str) -> int:
    """Hash text to the same number on every machine and version of Python."""
    import hashlib

    return int.from_bytes(hashlib.sha256(text.encode(errors="surrogatepass")).digest()[:8])


def _shuffled(items: list[Item], seed: int) -> list[Item]:
    """Shuffle modules, their classes and their tests. A subset keeps its order under one seed."""

    def position(item: Item) -> list[int]:
        cls = type(item.test)
        levels = (cls.__module__, class_name(cls), *item.ids()[:1])
        return [_digest(f"{seed} {level}") for level in levels]

    return sorted(items, key=position)
