"""A failed future that is still referenced is found, whatever the suite does to the collector."""

import asyncio
import gc
import sys
import sysconfig
import weakref

import pytest

from asynctest_kit import AsyncTestCase
from asynctest_kit.introspection import new_objects
from tests.inner import run


class Unhashable(type):
    __hash__ = None


class Cycle:
    def __init__(self):
        self.itself = self


class Forgets(AsyncTestCase):
    __test__ = False

    async def test(self):
        self.future = asyncio.Future()
        self.future.set_exception(KeyError("lost"))
        self.odd = Unhashable("Odd", (), {})()
        self.ballast = [[] for _ in range(20_000)]


@pytest.fixture
def collector():
    thresholds = gc.get_threshold()
    yield
    gc.set_threshold(*thresholds)
    gc.enable()


@pytest.mark.parametrize("change", [gc.enable, gc.disable, lambda: gc.set_threshold(10**6)])
def test_with_any_setting(collector, change):
    change()
    for _ in range(2):
        heap = [[] for _ in range(10_000)]
        run(Forgets).check("error", "lost")
        del heap


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("neighbour", [Cycle, Unhashable("Odd", (), {})])
def test_a_future_in_the_midst_of_plain_data(neighbour, threads, monkeypatch):
    monkeypatch.setattr("threading.active_count", lambda: threads)

    class Case(AsyncTestCase):
        async def test(self):
            self.before = [[] for _ in range(20_000)]
            self.neighbour, self.future = neighbour(), asyncio.Future()
            self.future.set_exception(KeyError("lost"))
            self.after = [[] for _ in range(20_000)]

    run(Case).check("error", "lost")


@pytest.mark.skipif(not new_objects.keeps_birth_order(), reason="the collector has no generations")
def test_a_collector_that_is_off_collects_nothing_and_old_objects_are_read_only_once(collector):
    class Case(AsyncTestCase):
        async def test(self):
            assert len(gc.get_objects(0)) < 5000

    gc.disable()
    garbage, heap = weakref.ref(Cycle()), [[] for _ in range(50_000)]
    run(Case).check("pass")
    assert garbage() is not None
    gc.collect()
    assert (garbage(), len(heap)) == (None, 50_000)


@pytest.mark.parametrize("has_generations", [True, False])
def test_an_app_that_freezes_the_heap_as_it_starts(has_generations, request):
    if not has_generations:
        request.getfixturevalue("no_generations")

    class Case(AsyncTestCase):
        async def test(self):
            gc.collect(0)  # so that no collection falls between the next lines
            self.future = asyncio.Future()
            gc.freeze()
            self.addClassCleanup(gc.unfreeze)
            self.future.set_exception(KeyError("lost"))

    run(Case).check("error", "lost")


def test_an_outer_test_keeps_its_objects_when_an_inner_one_starts(collector):
    class Inner(AsyncTestCase):
        def test(self):
            pass

    class Outer(Forgets):
        def tearDown(self):
            run(Inner).check("pass")

    gc.disable()
    run(Outer).check("error", "lost")


@pytest.fixture
def no_generations(monkeypatch):
    """As on a free-threaded Python."""
    every = gc.get_objects
    monkeypatch.setattr(gc, "get_objects", lambda generation=None: sorted(every(), key=id))
    new_objects.keeps_birth_order.cache_clear()
    yield
    new_objects.keeps_birth_order.cache_clear()


def test_this_collector_needs_no_scan_of_the_heap():
    assert new_objects.keeps_birth_order() != bool(sysconfig.get_config_var("Py_GIL_DISABLED"))


def test_with_no_generations_new_objects_are_still_told_from_old(no_generations):
    older, inherited, garbage = Cycle(), Cycle(), Cycle()
    is_ours = []
    garbage.__class__ = type("Dying", (Cycle,), {"__del__": lambda self: note(self)})
    kinds = [Cycle, type(garbage)]
    watch = new_objects.watch_new_objects(lambda: kinds, [weakref.ref(inherited)])

    def note(dying):
        is_ours.append((dying.name, watch.is_ours(dying)))

    new, fresh = Cycle(), kinds[1]()
    garbage.name, fresh.name = "old", "new"
    del garbage, fresh
    gc.collect()
    assert set(watch.survivors()) == {inherited, new}
    watch.close()
    assert sorted(is_ours) == [("new", True), ("old", False)]
    assert new_objects.made_by(lambda: older, lambda made: made) == (older, False)
    assert new_objects.made_by(Cycle, lambda made: made)[1]


def test_a_collection_that_leaves_the_young_where_they_are(monkeypatch):
    """As most do on Python 3.14.2."""
    monkeypatch.setattr(new_objects, "_IS_INCREMENTAL", True)
    older = Cycle()
    watch = new_objects.watch_new_objects(lambda: [Cycle], [])
    new = Cycle()
    for phase in ("start", "stop") * 3:
        watch._on_collection(phase, {})
    assert watch.survivors() == [new] != [older]
    watch.close()


async def work():
    await asyncio.sleep(0)


@pytest.mark.parametrize("where", ["kept", "garbage"])
def test_a_forgotten_coroutine_among_tasks_that_ran(where):
    async def forgotten():
        pass

    class Case(AsyncTestCase):
        async def test(self):
            tasks = [asyncio.create_task(work()) for _ in range(1000)]
            self.cycle = Cycle()
            self.cycle.coroutine = forgotten()
            await asyncio.gather(*tasks, *(work() for _ in range(1000)))
            if where == "garbage":
                del self.cycle
                gc.collect()

    assert "work()" not in run(Case).check("error", "forgotten() was never awaited").report


@pytest.mark.parametrize("where", ["own", "other"])
def test_a_task_whose_loop_never_runs_it(where):
    class Case(AsyncTestCase):
        def test(self):
            loop = self.io_loop.asyncio_loop if where == "own" else asyncio.new_event_loop()
            self.task = loop.create_task(work())
            self.task._log_destroy_pending = False
            gc.collect()
            loop.close()

    run(Case).check("error", "work() was never awaited")


def test_collections_while_coroutines_and_tasks_are_being_made(collector):
    class Case(AsyncTestCase):
        async def test(self):
            self.addCleanup(sys.set_coroutine_origin_tracking_depth, 0)
            sys.set_coroutine_origin_tracking_depth(10)
            gc.set_threshold(3)
            await asyncio.gather(*(work() for _ in range(100)))
            gc.collect()  # it empties the free lists, whose tuples start no collection
            self.coroutines = [work() for _ in range(100)]
            left.extend(self.coroutines)

    left = []
    run(Case).check("error", "work() was never awaited")
    assert not any(each.cr_frame for each in left)  # each that is reported is closed
