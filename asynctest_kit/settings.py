"""The options, and where their values come from.

Precedence: the call or decorator, the class, the command line, the environment, the default.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple, TypedDict

TIMEOUT_VARIABLE = "ASYNC_TEST_TIMEOUT"
DEFAULT_TIMEOUT = 5.0
BACKENDS = ("asyncio", "uvloop", "trio")

_DURATION = r"(?P<number>(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*(?P<unit>ms|s|sec|m|min|)"
_THOUSANDS = r"[1-9]\d{0,2},\d{3}"
_SECONDS_PER = {"": 1.0, "ms": 0.001, "s": 1.0, "sec": 1.0, "m": 60.0, "min": 60.0}
_ACCEPTED = "Use seconds (10, 2.5, 2,5), a unit (30s, 500ms, 2m), or 0, none or inf for no limit."


def parse_duration(value: object, source: str) -> float:
    """Return `value` in seconds, `math.inf` for no limit. `source` names it in the error."""
    if isinstance(value, int | float) and not isinstance(value, bool) and value >= 0:
        return float(value) or math.inf
    if isinstance(value, str):
        text = value.strip().lower()
        if text in ("none", "inf", "infinity"):
            return math.inf
        if match := re.fullmatch(_DURATION, text):
            if re.fullmatch(_THOUSANDS, match["number"]):
                raise ValueError(
                    f"{source}={value!r} is ambiguous: the comma may mark thousands or "
                    f"decimals. {_ACCEPTED}"
                )
            number = float(match["number"].replace(",", "."))
            return number * _SECONDS_PER[match["unit"]] or math.inf
    raise ValueError(f"{source}={value!r} is not a duration. {_ACCEPTED}")


def parse_backends(value: object, source: str) -> tuple[str, ...]:
    """Return the backend names in `value`: an iterable, or text with commas."""
    names = value.replace(",", " ").split() if isinstance(value, str) else value
    listed = list(names) if isinstance(names, Iterable) else []
    if not listed or any(name not in BACKENDS for name in listed):
        raise ValueError(f"{source}={value!r} must name one or more of {', '.join(BACKENDS)}.")
    return tuple(dict.fromkeys(listed))


def _one_of(*choices: object) -> Callable[[object, str], object]:
    def check(value: object, source: str) -> object:
        if value not in choices:
            raise ValueError(f"{source}={value!r} must be {' or '.join(map(repr, choices))}.")
        return value

    return check


def optional_duration(value: object, source: str = "timeout") -> float | None:
    """Like `parse_duration`, but None stays None. It never returns 0, so `or` gives a default."""
    return None if value is None else parse_duration(value, source)


class CaseOptions(TypedDict, total=False):
    """The class keywords of the test cases."""

    timeout: float | str | None
    backends: Iterable[str]
    strict: bool
    check_leaks: bool
    max_block: float | str | None
    virtual_time: bool
    loop_scope: Literal["test", "class"]
    transport: Literal["socket", "memory"]
    raise_app_errors: bool
    wait_for_app: bool


class Options(NamedTuple):
    """The options in force for one test. A `timeout` of None defers to the environment."""

    timeout: float | None = None
    backends: tuple[str, ...] = ("asyncio",)
    strict: bool = True
    check_leaks: bool = False
    max_block: float | None = None
    virtual_time: bool = False
    loop_scope: Literal["test", "class"] = "test"
    transport: Literal["socket", "memory"] = "socket"
    raise_app_errors: bool = False
    wait_for_app: bool = False


_DEFAULTS = Options()

_PARSERS: dict[str, Callable[[object, str], object]] = {
    "timeout": optional_duration,
    "backends": parse_backends,
    "strict": _one_of(True, False),
    "check_leaks": _one_of(True, False),
    "max_block": optional_duration,
    "virtual_time": _one_of(True, False),
    "loop_scope": _one_of("test", "class"),
    "transport": _one_of("socket", "memory"),
    "raise_app_errors": _one_of(True, False),
    "wait_for_app": _one_of(True, False),
}

#: What the runner's flags set, as `parse_options` returns it. Class keywords win over it.
command_line: dict[str, Any] = {}

#: Called after `set_command_line`, for classes that were defined before the flags were read.
command_line_listeners: list[Callable[[], None]] = []

#: Called on the watchdog's thread when a test is past its deadline and can't be interrupted.
wedge_listeners: list[Callable[[], None]] = []


def parse_options(given: Mapping[str, object]) -> dict[str, Any]:
    """Check the values of known options, and return them in their stored form."""
    return {name: _PARSERS[name](value, name) for name, value in given.items()}


def set_command_line(given: Mapping[str, object]) -> None:
    """Replace the options that the runner's flags set."""
    parsed = parse_options(given)
    command_line.clear()
    command_line.update(parsed)
    for listener in command_line_listeners:
        listener()


def resolve(class_options: Mapping[str, Any]) -> Options:
    """Return the options for a class with these parsed keywords."""
    if not class_options and not command_line:
        return _DEFAULTS
    given = {name: value for name, value in class_options.items() if name != "timeout" or value}
    return Options(**{**command_line, **given})


def get_async_test_timeout() -> float:
    """Return the default deadline in seconds; `math.inf` means no limit.

    It comes from the runner's `--timeout`, else from `ASYNC_TEST_TIMEOUT`, else it is 5.
    """
    flag: float | None = command_line.get("timeout")
    if flag is not None:
        return flag
    text = os.environ.get(TIMEOUT_VARIABLE, "")
    return parse_duration(text, TIMEOUT_VARIABLE) if text.strip() else DEFAULT_TIMEOUT
