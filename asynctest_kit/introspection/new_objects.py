"""Find the objects of some types that a test made and that are still alive.

Python reports a failed future or a forgotten coroutine only when it is freed, which may be in a
later test, or never. A full collection after each test would cost many times the test itself.

Every new object enters the collector's youngest generation, in order of birth, and stays there
until a collection. So `NewObjects` reads that generation before each collection and at the end,
back to a marker that it made at the start. Its cost follows the test's own allocations.
"""

import functools
import gc
import operator
import weakref
from collections.abc import Callable, Iterable
from itertools import chain, compress, takewhile
from typing import Any, TypeVar

from asynctest_kit.introspection.thread_frames import collector_paused

T = TypeVar("T")

_PRUNE_FROM = 10_000


def _born_after(marker: object, kinds: Iterable[type]) -> list[Any]:
    """Return the young objects of exactly these types, newest first."""
    # One lazy chain that runs in C, so that no other thread runs while `young` is full:
    # an extra reference to a tuple that the thread is still building would break it.
    young: list[object] = []
    fill: Iterable[object] = filter(None, map(young.extend, map(gc.get_objects, (0,))))
    objects, again = (chain.from_iterable(map(reversed, (young,))) for _ in range(2))
    new = takewhile(functools.partial(operator.is_not, marker), again)
    wanted = map(frozenset(map(id, kinds)).__contains__, map(id, map(type, new)))
    empty: Iterable[object] = filter(None, map(list.clear, (young,)))
    return list(chain(fill, compress(objects, wanted), empty))


def made_by(function: Callable[[], T], part: Callable[[T], object]) -> tuple[T, bool]:
    """Call `function`. Return its result, and whether the call made that `part` of it."""
    with collector_paused:
        marker: list[object] = []
        result = function()
        sought = part(result)
        return result, any(each is sought for each in _born_after(marker, [type(sought)]))


class NewObjects:
    """The objects of the types in `kinds()` that are made from now until `close`.

    `inherited` holds some from earlier, which count as new.
    """

    #: The cycle collector is at work, so what is being freed may be an earlier test's garbage.
    collecting = False

    def __init__(
        self, kinds: Callable[[], list[type]], inherited: list["weakref.ref[Any]"]
    ) -> None:
        self._kinds = kinds
        self._seen = {id(each()): each for each in inherited if each() is not None}
        self._prune_at = _PRUNE_FROM
        self._marker: list[object] = []
        gc.callbacks.append(self._on_collection)

    def _on_collection(self, phase: str, info: object) -> None:
        self.collecting = phase == "start"
        if self.collecting:
            if len(self._seen) > self._prune_at:
                self._seen = {key: each for key, each in self._seen.items() if each() is not None}
                self._prune_at = max(_PRUNE_FROM, 2 * len(self._seen))
            self._count()

    def _count(self) -> None:
        for each in reversed(_born_after(self._marker, self._kinds())):
            self._seen[id(each)] = weakref.ref(each)

    def is_ours(self, dying: object) -> bool:
        """Tell whether an object that is being freed belongs to this test."""
        return not self.collecting or id(dying) in self._seen

    def survivors(self) -> list[Any]:
        """Return the objects that are alive, oldest first."""
        with collector_paused:  # a collection would let other threads run in `_born_after`
            self._count()
        return [each for seen in list(self._seen.values()) if (each := seen()) is not None]

    def close(self) -> None:
        """Stop counting."""
        if self._on_collection in gc.callbacks:
            gc.callbacks.remove(self._on_collection)
