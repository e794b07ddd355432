"""Find out which objects hold which, by asking the garbage collector."""

import gc
import types
from collections.abc import Iterable

# Everything is reachable through these, so a path that passes one says nothing about ownership.
_SHARED_BY_ALL = (type, types.ModuleType, types.FunctionType, types.FrameType)
_MAX_OBJECTS = 200_000


def ids_held_by(roots: Iterable[object], stop_at: tuple[type, ...] = ()) -> set[int]:
    """Return the id of each object that `roots` lead to, without passing a type in `stop_at`."""
    found: set[int] = set()
    level = list(roots)
    while level and len(found) < _MAX_OBJECTS:
        fresh = {id(each): each for each in level if id(each) not in found}
        found.update(fresh)
        passable = (o for o in fresh.values() if not issubclass(type(o), _SHARED_BY_ALL + stop_at))
        level = gc.get_referents(*passable)
    return found


def holders_of(held: object) -> list[object]:
    """Return the objects that refer to `held`, apart from frames."""
    return [each for each in gc.get_referrers(held) if not isinstance(each, types.FrameType)]
