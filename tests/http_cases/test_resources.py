"""Many HTTP tests in one process leave nothing behind. The collector is off, as it hides leaks."""

import gc
import os
import threading
import unittest
import weakref

import pytest

from asynctest_kit import AsyncHTTPSTestCase, AsyncHTTPTestCase
from asynctest_kit.apps import error_capture
from tests.http_cases.test_cases import ROUTES
from tests.servers.apps import MAKERS, Probe

ROUNDS = 10
# A pool may start one more worker while the last is still on its way back.
SPARE_THREADS = 3


@pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")
@pytest.mark.parametrize("base", [AsyncHTTPTestCase, AsyncHTTPSTestCase])
@pytest.mark.parametrize(("kind", "backend", "transport"), ROUTES)
@pytest.mark.slow
def test_descriptors_threads_and_cases_stay_flat(base, kind, backend, transport):
    cases = weakref.WeakSet()

    class Case(base, backends=[backend], transport=transport):
        def get_app(self):
            cases.add(self)
            return MAKERS[kind](Probe())

        def test(self):
            assert [self.fetch(path).code for path in ("/hello", "/missing")] == [200, 404]

    def run_and_count(rounds):
        result = unittest.TestResult()
        for _ in range(rounds):
            Case("test").run(result)
        assert (result.errors, result.failures) == ([], [])
        return len(os.listdir("/dev/fd")), threading.active_count(), len(error_capture._expected)

    gc.collect()
    gc.disable()
    try:
        descriptors, threads, captures = run_and_count(2)
        after = run_and_count(ROUNDS)
    finally:
        gc.enable()
    assert after[0] <= descriptors
    assert after[1] <= threads + SPARE_THREADS
    assert after[2] <= captures
    gc.collect()
    assert len(cases) <= 1
