"""The options, and where their values come from.

Precedence: the call or decorator, the class, the command line, the environment, the default.
"""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypedDict

TIMEOUT_VARIABLE = "ASYNC_TEST_TIMEOUT"
SCHEDULE_VARIABLE = "ASYNC_TEST_SCHEDULE"
DEFAULT_TIMEOUT = 5.0
BACKENDS = ("asyncio", "uvloop", "trio")

_AMOUNT = r"((?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*"
_THOUSANDS = r"[1-9]\d{0,2},\d{3}"
_UNITS = {
    0.001: "ms msec msecs millisecond milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "m min mins minute minutes",
    3600.0: "h hr hrs hour hours",
}
_SECONDS_PER = {name: seconds for seconds, names in _UNITS.items() for name in names.split()}
_ACCEPTED = (
    "Use seconds (10, 2.5, 2,5), units (30s, 500ms, 2m, 1h, 1m30s, 5 seconds), or 0, none or "
    "inf for no limit."
)


def parse_duration(value: object, source: str) -> float:
    """Return `value` in seconds, `math.inf` for no limit. `source` names it in the error."""
    if isinstance(value, int | float) and not isinstance(value, bool) and value >= 0:
        return float(value) or math.inf
    if isinstance(value, str):
        text = value.strip().lower()
        if text in ("none", "inf", "infinity"):
            return math.inf
        amounts = re.findall(_AMOUNT, text) if not re.sub(_AMOUNT, "", text) else []
        if any(re.fullmatch(_THOUSANDS, number) for number, _ in amounts):
            raise ValueError(
                f"{source}={value!r} is ambiguous: the comma may mark thousands or "
                f"decimals. {_ACCEPTED}"
            )
        # Only a number that stands alone may leave its unit out: 1m30 could mean anything.
        sizes = [_SECONDS_PER.get(unit or "s" * (len(amounts) == 1), 0) for _, unit in amounts]
        if sizes and all(sizes) and sizes == sorted(set(sizes), reverse=True):
            numbers = (float(number.replace(",", ".")) for number, _ in amounts)
            return sum(map(float.__mul__, numbers, sizes)) or math.inf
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


def parse_count(value: object, source: str) -> int:
    """Return `value`, a whole number from 0, or text that gives one."""
    if isinstance(value, str) and value.strip().isdecimal():
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool) and value >= 0:
        return value
    raise ValueError(f"{source}={value!r} must be a whole number, from 0.")


def _parse_tokens(value: object, source: str) -> tuple[str, ...]:
    tokens = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(each, str) for each in tokens):
        raise ValueError(f"{source}={value!r} must be a schedule's token, or a list of them.")
    return tokens


LoopScope = Literal["test", "class", "module", "session"]


class MethodOptions(TypedDict, total=False):
    """The options that `gen_test` can set for one test, apart from `timeout`."""

    backends: Iterable[str]
    strict: bool | Literal["warn"]
    check_leaks: bool
    max_block: float | str | None
    virtual_time: bool | Literal["all"]
    explore: int
    replay: str | Sequence[str]
    stretch_sleeps: bool
    explore_seed: int
    transport: Literal["socket", "memory"]
    raise_app_errors: bool
    wait_for_app: bool


class CaseOptions(MethodOptions, total=False):
    """The class keywords of the test cases."""

    timeout: float | str | None
    loop_scope: LoopScope


class Options(NamedTuple):
    """The options in force for one test. A `timeout` of None defers to the environment."""

    timeout: float | None = None
    backends: tuple[str, ...] = ("asyncio",)
    strict: bool | Literal["warn"] = True
    check_leaks: bool = False
    max_block: float | None = None
    virtual_time: bool | Literal["all"] = False
    loop_scope: LoopScope = "test"
    explore: int = 0
    replay: tuple[str, ...] = ()
    stretch_sleeps: bool = True
    explore_seed: int = 0
    transport: Literal["socket", "memory"] = "socket"
    raise_app_errors: bool = False
    wait_for_app: bool = False


_DEFAULTS = Options()

_PARSERS: dict[str, Callable[[object, str], object]] = {
    "timeout": optional_duration,
    "backends": parse_backends,
    "strict": _one_of(True, False, "warn"),
    "check_leaks": _one_of(True, False),
    "max_block": optional_duration,
    "virtual_time": _one_of(True, False, "all"),
    "loop_scope": _one_of("test", "class", "module", "session"),
    "explore": parse_count,
    "explore_seed": parse_count,
    "replay": _parse_tokens,
    "stretch_sleeps": _one_of(True, False),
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


def spelling_advice(name: str, known: Sequence[str]) -> str:
    """Say which of the `known` options an unknown name may have meant."""
    import difflib

    near = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {near[0]!r}?" if near else f"The options are {', '.join(known)}."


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
