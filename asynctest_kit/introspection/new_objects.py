"""Find the objects of some types that a test made and that are still alive.

Python reports a failed future or a forgotten coroutine only when it is freed, which may be in a
later test, or never. A full collection after each test would cost many times the test itself.

Every new object enters the collector's youngest generation, in order of birth, and stays there
until a collection. So `NewObjects` reads that generation before each collection and at the end,
back to a marker that it made at the start. Its cost follows the test's own allocations.

A free-threaded Python has no generations. There `_HeapScan` reads every object, twice in a test.
"""

import functools
import gc
import operator
import sys
import threading
import weakref
from collections.abc import Callable, Iterable
from itertools import chain, compress, takewhile
from types import CoroutineType
from typing import Any, TypeVar

from asynctest_kit.introspection.private_apis import TASK_COROUTINE
from asynctest_kit.introspection.tasks import is_unstarted
from asynctest_kit.introspection.thread_frames import collector_paused

T = TypeVar("T")

_PRUNE_FROM = 100_000
# Above the collector's own threshold, so only a suite that has changed that gets here.
_MAX_YOUNG = 2500
# Python 3.12 freezes a few hundred objects by itself.
_FROZEN_BY_PYTHON = 1000
# The incremental collector of Python 3.14 has no third threshold. Most of its collections leave
# some or all of the young objects where they are, and may move the marker away from among them.
_IS_INCREMENTAL = sys.version_info >= (3, 14) and not gc.get_threshold()[2]


def _young(kinds: Iterable[type], marker: object = None, by_id: bool = False) -> list[Any]:
    """Return the young objects of exactly these types, oldest first, from after any `marker`."""
    # One lazy chain that runs in C, so that no other thread runs while `young` is full:
    # an extra reference to a tuple that the thread is still building would break it.
    young: list[object] = []
    fill: Iterable[object] = filter(None, map(young.extend, map(gc.get_objects, (0,))))
    new: Iterable[object] = young
    objects: Iterable[object] = young
    if marker is not None:
        objects, again = (chain.from_iterable(map(reversed, (young,))) for _ in range(2))
        new = takewhile(functools.partial(operator.is_not, marker), again)
    empty: Iterable[object] = filter(None, map(list.clear, (young,)))
    if by_id := by_id or threading.active_count() > 1:  # a metaclass may hash in Python code
        keys, new_keys = frozenset(map(id, kinds)), map(id, map(type, new))
    else:  # twice as quick
        keys, new_keys = frozenset(kinds), map(type, new)  # type: ignore[arg-type]
    wanted: Iterable[object] = compress(objects, map(keys.__contains__, new_keys))
    try:
        found = list(chain(fill, wanted, empty))
    except Exception:  # or refuse to
        if by_id:
            raise
        return _young(kinds, marker, by_id=True)
    return found if marker is None else found[::-1]


def _surely_none_young(kinds: Iterable[type]) -> bool:
    """Tell that `_young` would find nothing, at less cost. False if that isn't certain."""
    if threading.active_count() > 1:
        return False
    # All in C, for the reason that `_young` gives.
    types: Iterable[Iterable[type]] = map(map, (type,), map(gc.get_objects, (0,)))
    try:
        return all(map(frozenset(kinds).isdisjoint, types))
    except Exception:  # a metaclass that refuses to hash
        return False


def _safe_to_refer_to(found: Iterable[Any]) -> list[Any]:
    """Leave out the coroutines that have started, as any of them may be in its finaliser.

    Python clears a coroutine's weak references before that runs, so one made during it would point
    at freed memory. An unstarted one is kept alive instead, by `ErrorHooks` or by `NewObjects`.
    """
    return [each for each in found if type(each) is not CoroutineType or is_unstarted(each)]


@functools.cache
def keeps_birth_order() -> bool:
    """Tell whether the collector lists its young objects in the order that they were made."""
    with collector_paused:
        marker: list[object] = []
        made: list[object] = [kind() for kind in (set, list) * 3]
        ids = list(map(id, made))
        # With no generations, every object is listed in each of them.
        if id(marker) in map(id, chain.from_iterable(map(gc.get_objects, (1,)))):
            return False
        return [id(each) for each in _young((set, list), marker) if id(each) in ids] == ids


def made_by(function: Callable[[], T], part: Callable[[T], object]) -> tuple[T, bool]:
    """Call `function`. Return its result, and whether the call made that `part` of it."""
    if not keeps_birth_order():
        # Holding a tuple that another thread is still building would break it.
        older = [each for each in gc.get_objects() if type(each) is not tuple]
        sought = part(result := function())
        is_listed = any(each is sought for each in _young([type(sought)]))  # not if it is frozen
        return result, is_listed and not any(each is sought for each in older)
    with collector_paused:
        marker: list[object] = []
        result = function()
        sought = part(result)
        return result, any(each is sought for each in _young([type(sought)], marker))


def _collects_by_itself() -> bool:
    return gc.isenabled() and gc.get_threshold()[0] > 0


def _empty_young_generation() -> None:
    """Keep the objects from before the test out of every reading."""
    if _collects_by_itself() or gc.get_freeze_count() > _FROZEN_BY_PYTHON:
        gc.collect(0)
        return
    # The suite wants no collection. This moves them to the oldest generation without one.
    after_reading(gc.freeze)
    gc.unfreeze()


def after_reading(freeze: Callable[[], None]) -> None:
    """Call `gc.freeze`, which takes the young objects away with no collection to warn of it."""
    with collector_paused:
        for each in _counting:
            each._count(ends_generation=True)
        freeze()


class NewObjects:
    """The objects of the types in `kinds()` that are made from now until `close`.

    `inherited` holds some from earlier, which count as new. Coroutines count only until they start.
    One that a task of the class `own_task` is about to start is found through that task.

    `finaliser_is_hooked` tells whether an unstarted coroutine's finaliser calls a hook that keeps
    it alive. While it doesn't, such coroutines are held here, as any may be in its finaliser.
    """

    #: The cycle collector is at work, so what is being freed may be an earlier test's garbage.
    collecting = False
    _found_none = False

    def __init__(
        self,
        kinds: Callable[[], list[type]],
        inherited: list["weakref.ref[Any]"],
        own_task: type | None = None,
        finaliser_is_hooked: Callable[[], bool] = lambda: False,
    ) -> None:
        self._kinds = kinds
        self._own_task = own_task
        self._finaliser_is_hooked = finaliser_is_hooked
        self._set_older_aside()
        self._seen = inherited.copy()
        # By id, since the collector clears a reference before it finalises the object.
        self._coroutines: dict[int, weakref.ref[Any]] = {}
        self._half_made: list[Any] = []
        self._held: list[Any] = []
        self._prune_at = _PRUNE_FROM
        self._marker: list[object] | None = []
        gc.callbacks.append(self._on_collection)
        _counting.append(self)

    def _set_older_aside(self) -> None:
        if gc.get_count()[0] > _MAX_YOUNG or (_IS_INCREMENTAL and _collects_by_itself()):
            _empty_young_generation()

    def _on_collection(self, phase: str, info: object) -> None:
        self.collecting = phase == "start"
        if self.collecting:
            if len(self._seen) + len(self._coroutines) > self._prune_at:
                self._prune()
            self._count(ends_generation=not _IS_INCREMENTAL)

    def _prune(self) -> None:
        self._seen = [each for each in self._seen if each() is not None]
        self._coroutines = {key: each for key, each in self._coroutines.items() if each()}
        self._prune_at = max(_PRUNE_FROM, 2 * (len(self._seen) + len(self._coroutines)))

    def _count(self, ends_generation: bool) -> None:
        if self._held:
            self._held = [c for c in self._held if is_unstarted(c) and not gc.is_finalized(c)]
        kinds = self._kinds()
        # A test that builds data fills one generation after another with nothing of these kinds.
        if not (self._found_none and self._marker is None and _surely_none_young(kinds)):
            if found := self._half_made + _young(kinds, self._marker):
                self._keep(found)
            self._found_none = not found
        self._marker = None if ends_generation else []

    def _keep(self, found: list[Any]) -> None:
        others, own_task = [], self._own_task
        loose: dict[Any, None] = {}
        for each in found:
            if (kind := type(each)) is not CoroutineType:
                others.append(each)
                if kind is own_task:
                    loose.pop(getattr(each, TASK_COROUTINE, None), None)
            elif not each.cr_suspended:
                loose[each] = None
        self._seen += map(weakref.ref, others)
        unstarted = _safe_to_refer_to(loose)
        if unstarted and not self._finaliser_is_hooked():
            self._held += unstarted
        for each in unstarted:
            self._coroutines[id(each)] = weakref.ref(each)
        # Python 3.11 may collect while it notes a coroutine's origin. Till then that looks closed.
        self._half_made = [
            each for each in found[-1:] if type(each) is CoroutineType and not each.cr_frame
        ]

    def is_ours(self, dying: object) -> bool:
        """Tell whether a coroutine that is being freed belongs to this test."""
        return not self.collecting or id(dying) in self._coroutines

    def survivors(self) -> list[Any]:
        """Return the objects that are alive: oldest first, and then the coroutines."""
        with collector_paused:  # a collection would let other threads run in `_young`
            self._count(ends_generation=False)
            references = [*self._seen, *self._coroutines.values()]
        alive: list[Any] = [each for each in map(operator.call, references) if each is not None]
        tasks = [each for each in alive if type(each) is self._own_task]
        return alive + [
            work for task in tasks if is_unstarted(work := getattr(task, TASK_COROUTINE, None))
        ]

    def close(self) -> None:
        """Stop counting."""
        if self in _counting:
            _counting.remove(self)
        if self._on_collection in gc.callbacks:
            gc.callbacks.remove(self._on_collection)
        self._held = []


class _HeapScan(NewObjects):
    """`NewObjects` for a collector with no generations: all that weren't there at the start."""

    def _set_older_aside(self) -> None:
        with collector_paused:
            self._older = list(map(weakref.ref, _safe_to_refer_to(_young(self._kinds()))))
        self._older_ids: set[int] = set()
        self._frozen: list[weakref.ref[Any]] = []

    def _count(self, ends_generation: bool) -> None:
        # Only before a freeze, which hides them from later readings.
        self._frozen = list(map(weakref.ref, _safe_to_refer_to(self.survivors())))

    def _ids_of_older(self) -> set[int]:
        # Of those that are alive: a new object may have the address of a dead one.
        inherited = {id(each()) for each in self._seen}
        return {id(each()) for each in self._older} - inherited

    def _on_collection(self, phase: str, info: object) -> None:
        if phase == "start":
            self._older_ids = self._ids_of_older()
        self.collecting = phase == "start"

    def is_ours(self, dying: object) -> bool:
        return not self.collecting or id(dying) not in self._older_ids

    def survivors(self) -> list[Any]:
        """Return the objects that are alive, in no order."""
        with collector_paused:
            frozen = [each for each in map(operator.call, self._frozen) if each is not None]
            alive = {id(each): each for each in _young(self._kinds()) + frozen}.values()
            older = self._ids_of_older()
        # The collector clears the weak references to garbage, which a finaliser may then revive.
        return [each for each in alive if id(each) not in older and not gc.is_finalized(each)]


def watch_new_objects(
    kinds: Callable[[], list[type]],
    inherited: list["weakref.ref[Any]"],
    own_task: type | None = None,
    finaliser_is_hooked: Callable[[], bool] = lambda: False,
) -> NewObjects:
    """Return the kind of `NewObjects` that works with this Python's collector."""
    watch = NewObjects if keeps_birth_order() else _HeapScan
    return watch(kinds, inherited, own_task, finaliser_is_hooked)


_counting: list[NewObjects] = []
