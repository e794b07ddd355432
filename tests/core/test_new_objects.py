"""A failed future that is still referenced is found, whatever the suite does to the collector."""

import asyncio
import gc
import weakref

import pytest

from asynctest_kit import AsyncTestCase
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


def test_an_outer_test_keeps_its_objects_when_an_inner_one_starts(collector):
    class Inner(AsyncTestCase):
        def test(self):
            pass

    class Outer(Forgets):
        def tearDown(self):
            run(Inner).check("pass")

    gc.disable()
    run(Outer).check("error", "lost")
