"""One test for each backend: `test_x` becomes `test_x[asyncio]` and `test_x[trio]`.

The variants are plain class attributes, so every loader finds, counts and filters them. There is
no metaclass, which would clash with those of a suite's mixins.
"""

import re
import types
from collections.abc import Iterator
from typing import Any

from asynctest_kit.cases.private_apis import own_patch_list
from asynctest_kit.settings import BACKENDS

_TAG = re.compile(rf"\[({'|'.join(BACKENDS)})\]")
_REPLACED = "_kit_replaced"
_MISSING = object()


class _Hidden:
    """A placeholder where `test_x` stood. Loaders skip it, as it isn't callable on the class."""

    home: type
    original: Any
    first_variant: str

    def __init__(self, home: type, original: Any, first_variant: str) -> None:
        vars(self).update(home=home, original=original, first_variant=first_variant)

    def __set_name__(self, owner: type, name: str) -> None:
        # A class body has borrowed the test, as in `test_y = Base.test_x`. A copy of a whole class,
        # such as parameterized_class makes, has the variants too, and `expand` needs the pair.
        if _REPLACED not in vars(owner):
            setattr(owner, name, self.original)

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.original, name, value)  # the mark of `expectedFailure(Base.test_x)`

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None and issubclass(owner, self.home):
            return self
        bind = getattr(self.original, "__get__", None)
        return self.original if bind is None else bind(instance, owner)

    # Asked for `module.Class.test_x`, unittest builds Class("test_x") only if this is a function.
    __class__ = types.FunctionType  # type: ignore[assignment]


def backend_in(method_name: str) -> str | None:
    """Return the backend that a variant's name gives."""
    tag = _TAG.search(method_name)
    return tag[1] if tag else None


def bare_name(method_name: str) -> str:
    """Return the name of the test that a variant stands for."""
    return _TAG.sub("", method_name)


def variant_names(cls: type, name: str, backends: tuple[str, ...]) -> list[str]:
    """Return the variants of a test, and make them if it was set on `cls` after its creation."""
    names = [f"{name}[{backend}]" for backend in backends]
    if callable(late := getattr(cls, name, None)):
        for variant in names:
            setattr(cls, variant, late)
    return names


def expand(cls: type, backends: tuple[str, ...]) -> None:
    """Give `cls` the tests for `backends`, in place of any that it has or inherits."""
    if len(backends) == 1 and not hasattr(cls, _REPLACED) and not _has_own_backends(cls):
        return
    tests = {name: _definition(cls, name) for name in _test_names(cls)}
    for name, original in vars(cls).get(_REPLACED, {}).items():
        if original is not _MISSING:
            setattr(cls, name, original)
        elif name in vars(cls):
            delattr(cls, name)
    replaced: dict[str, object] = {}
    setattr(cls, _REPLACED, replaced)

    def put(name: str, value: object) -> None:
        replaced.setdefault(name, vars(cls).get(name, _MISSING))
        setattr(cls, name, value)

    of_class = backends
    for name, (original, decorated) in tests.items():
        backends = own_backends(original) or of_class
        for backend in BACKENDS:
            if hasattr(cls, f"{name}[{backend}]"):
                put(f"{name}[{backend}]", None)
        if len(backends) > 1 and _is_test(original):
            for backend in backends:
                first = backend == backends[0]
                put(f"{name}[{backend}]", decorated if first else own_patch_list(decorated))
            put(name, _Hidden(cls, original, f"{name}[{backends[0]}]"))
        elif type(getattr(cls, name, None)) is _Hidden:
            put(name, decorated)


def own_backends(test: object) -> tuple[str, ...]:
    """Return the backends that `gen_test` gave to one test, if any."""
    keywords = getattr(test, "kit_options", None) if type(test) is not _Hidden else None
    return keywords.get("backends", ()) if isinstance(keywords, dict) else ()


def _has_own_backends(cls: type) -> bool:
    members = (each for base in cls.__mro__ for each in vars(base).items())
    return any(name.startswith("test") and own_backends(test) for name, test in members)


def _is_test(attribute: object) -> bool:
    is_method = callable(attribute) or type(attribute).__name__ in ("partialmethod", "classmethod")
    return is_method and not isinstance(attribute, type)


def _test_names(cls: type) -> Iterator[str]:
    for name in dir(cls):
        if name.startswith("test") and not _TAG.search(name):
            yield name


def _definition(cls: type, name: str) -> tuple[Any, Any]:
    """Return a test as it was written, and as class decorators have left it."""
    stand_ins = []
    for base in cls.__mro__:
        own = vars(base)
        if name not in own:
            continue
        written = own.get(_REPLACED, {}).get(name, own[name])
        if type(own[name]) is _Hidden:
            stand_ins.append((own[name].original, own.get(own[name].first_variant)))
        if written is not _MISSING:
            decorated = (each for original, each in stand_ins if original is written and each)
            return written, next(decorated, written)
    return None, None
