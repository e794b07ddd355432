"""Header fields: the read-only mapping, and the checks on those that a test sends."""

import enum
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

Field = tuple[str, str]
#: A value of None takes away a default header.
HeadersInput = Mapping[Any, Any] | Iterable[tuple[str | bytes, str | bytes | int | None]]

is_token = re.compile(r"[-!#$%&'*+.^_`|~0-9a-zA-Z]+").fullmatch
_find_unsendable = re.compile(r"[\0\n\v\f\r]|[^\0-\xff]").search
_PARAMETER = re.compile(r';\s*([^\s;=]+)\s*=\s*(?:"((?:[^"\\]|\\.)*)"|([^;\s]*))')


class Headers(Mapping[str, str]):
    """A case-insensitive mapping. A repeated field reads as its values joined by commas."""

    __slots__ = ("_by_name", "_fields")

    def __init__(self, fields: Iterable[Field] = ()) -> None:
        self._fields = list(fields)
        self._by_name: dict[str, list[str]] = {}
        for name, value in self._fields:
            self._by_name.setdefault(name.lower(), []).append(value)

    def __getitem__(self, name: str) -> str:
        if name not in self:
            raise KeyError(name)
        return ", ".join(self._by_name[name.lower()])

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name.lower() in self._by_name

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        return dict(self) == {str(name).lower(): value for name, value in other.items()}

    def __repr__(self) -> str:
        return f"Headers({self._fields!r})"

    def get_list(self, name: str) -> list[str]:
        """Return each value of the field `name`, in order."""
        return list(self._by_name.get(name.lower(), ()))

    getlist = get_list

    def get_all(self) -> list[Field]:
        """Return every (name, value) pair, in order, with the names spelt as they were sent."""
        return list(self._fields)


def pairs_of(given: Any, argument: str) -> Iterable[tuple[Any, Any]]:
    """Return the pairs in a mapping, a multi-valued mapping or an iterable of pairs."""
    if type(given) is dict:
        return given.items()
    if isinstance(given, Headers):
        return given.get_all()
    if isinstance(given, Mapping):
        # Most libraries' multi-valued mappings hide repeats from items().
        if hasattr(given, "multi_items"):
            return list(given.multi_items())
        get_list = getattr(given, "getlist", None) or getattr(given, "get_list", None)
        if get_list is None:
            return list(given.items())
        return [(name, value) for name in dict.fromkeys(given) for value in get_list(name)]
    if isinstance(given, Iterable) and not isinstance(given, str | bytes):
        pairs = list(given)
        if all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
            return [(name, value) for name, value in pairs]
    raise TypeError(f"{argument} must be a mapping or (name, value) pairs, not {given!r}.")


def checked_fields(given: HeadersInput) -> tuple[list[Field], set[str]]:
    """Return the fields to send, and the lower-case names of all that `given` mentions."""
    fields, names = [], set()
    for given_name, value in pairs_of(given, "headers"):
        name = _checked_name(given_name)
        names.add(name.lower())
        if isinstance(value, (list, tuple)):
            fields += [(name, checked_value(name, each)) for each in value]
        elif value is not None:
            fields.append((name, checked_value(name, value)))
    return fields, names


def _checked_name(name: object) -> str:
    if type(name) is str and name.isascii() and name.replace("-", "").isalnum():
        return name
    text = name.decode("latin-1") if isinstance(name, bytes) else name
    if not isinstance(text, str) or not is_token(text):
        raise ValueError(
            f"{name!r} is not a header name. A name has only letters, digits and "
            "!#$%&'*+-.^_`|~, so no space, colon, CR or LF."
        )
    return text


def checked_value(name: str, value: object) -> str:
    """Return `value` as the text of the header `name`, one character for each byte."""
    if type(value) is str and value.isascii() and value.isprintable():
        return value.strip()
    if isinstance(value, enum.Enum):
        value = value.value
    if isinstance(value, bytes):
        value = value.decode("latin-1")
    elif isinstance(value, getattr(sys.modules.get("uuid"), "UUID", ())):
        value = str(value)
    elif isinstance(value, int) and not isinstance(value, bool):
        value = str(int(value))
    elif not isinstance(value, str):
        raise TypeError(f"The header {name} must be a str, bytes or an int, not {value!r}.")
    if found := _find_unsendable(value):
        if found[0] > "\xff":
            problem = "is not Latin-1. Pass bytes in the encoding that the app expects"
        else:
            problem = "cannot be sent: CR, LF, NUL, VT and FF are not allowed in a header"
        raise ValueError(f"The header {name}: {value!r} has {found[0]!r}, which {problem}.")
    return value.strip(" \t")


def first_value(fields: Iterable[Field], lower_name: str) -> str | None:
    """Return the first value of a field, or None."""
    for name, value in fields:
        if name.lower() == lower_name:
            return value
    return None


def parameter_of(value: str, lower_name: str) -> str | None:
    """Return a parameter of a header's value, such as the charset of a Content-Type."""
    for name, quoted, bare in _PARAMETER.findall(value):
        if name.lower() == lower_name:
            return str(bare) or re.sub(r"\\(.)", r"\1", quoted)
    return None
