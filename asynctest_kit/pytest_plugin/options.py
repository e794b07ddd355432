"""Read the kit's options from the `kit` marker, the flags and the ini file."""

import contextlib
import os
from collections.abc import Iterable, Iterator
from typing import Any

import pytest

from asynctest_kit import settings

_WORDS = {"true": True, "yes": True, "on": True, "1": True}
_WORDS |= {"false": False, "no": False, "off": False, "0": False}


def apply_to_run(config: pytest.Config, given: dict[str, tuple[str, str]]) -> None:
    """Make the defaults of this run from `given`, which has each option's text and its source."""
    parsed: dict[str, Any] = {}
    for name, (text, source) in given.items():
        try:
            parsed |= settings.parse_options({name: _from_text(name, text)})
        except ValueError as error:
            is_path = source.startswith("--") and os.path.exists(text.partition("::")[0])
            advice = f" Before a path, write {source}=true, or another value." if is_path else ""
            raise pytest.UsageError(f"{source}: {error}{advice}") from None
    before = dict(settings.command_line)
    config.add_cleanup(lambda: settings.set_command_line(before))
    settings.set_command_line(parsed)


def _from_text(name: str, text: str) -> object:
    default = settings.Options._field_defaults.get(name)
    if isinstance(default, bool):
        return _WORDS.get(text.strip().lower(), text.strip())
    return text.replace(",", " ").split() if name == "replay" else text.strip()


def marked(item: pytest.Item) -> dict[str, Any]:
    """Return the options of the `kit` markers on `item` and around it. The nearest one wins."""
    options: dict[str, Any] = {}
    try:
        for marker in item.iter_markers("kit"):
            _check_names(marker.args, marker.kwargs)
            options = settings.parse_options(marker.kwargs) | options
    except ValueError as error:
        raise pytest.fail.Exception(f"pytest.mark.kit: {error}", pytrace=False) from None
    return options


def _check_names(args: tuple[object, ...], names: Iterable[str]) -> None:
    if args:
        raise ValueError(f"It takes only keywords, such as timeout=10, and not {args[0]!r}.")
    for name in names:
        if name not in settings.Options._fields:
            advice = settings.spelling_advice(name, settings.Options._fields)
            raise ValueError(f"There is no option {name!r}. {advice}")


@contextlib.contextmanager
def as_defaults(own: dict[str, Any]) -> Iterator[None]:
    """In this block, a marker's options are the defaults of a test case. Its keywords still win."""
    if wrong := sorted(own.keys() & {"backends", "loop_scope"}):
        problem = f"pytest.mark.kit can't set {wrong[0]} for a TestCase. Use the class keyword."
        pytest.fail(problem, pytrace=False)
    before = dict(settings.command_line)
    settings.command_line.update(own)
    try:
        yield
    finally:
        settings.command_line.clear()
        settings.command_line.update(before)


def resolve(item: pytest.Item, own: dict[str, Any], defaults: dict[str, Any]) -> settings.Options:
    """Return the options of `item`: its `own`, then the run's, then these `defaults`."""
    unset = {name: each for name, each in defaults.items() if name not in settings.command_line}
    options = settings.resolve(unset | own)
    if not own.get("timeout") and (allowed := _allowed_by_pytest_timeout(item)):
        return options._replace(timeout=max(allowed, settings.get_async_test_timeout()))
    return options


def _allowed_by_pytest_timeout(item: pytest.Item) -> float | None:
    """A test with pytest-timeout's marker has said how long it may take."""
    if (marker := item.get_closest_marker("timeout")) is None:
        return None
    seconds = marker.args[0] if marker.args else marker.kwargs.get("timeout")
    try:
        return settings.optional_duration(seconds)
    except ValueError:
        return None  # it is that plugin's to judge
