"""`tornado.test`, from Tornado's wheel."""

import logging
import unittest

from conformance.recording import Recorder
from conformance.suite import Suite

_LEFT_OUT = ("tornado.test.security_corpus_test", "tornado.test.property_test")


def _run(recorder: Recorder) -> None:
    from tornado.test.runtests import TEST_MODULES

    logging.getLogger("tornado.access").setLevel(logging.CRITICAL)  # as Tornado's runner does
    modules = [name for name in TEST_MODULES if name not in _LEFT_OUT]
    recorder.run_unittest(unittest.defaultTestLoader.loadTestsFromNames(modules))


SUITE = Suite(
    title="Tornado 6.6.2",
    requirements=["tornado==6.6.2"],
    swaps={"tornado.testing": "asynctest_kit.compat.tornado"},
    run=_run,
    fewest_passes=1380,
    needed=0.99,
    differences={
        "tornado.test.api_test.APISnapshotTest.test_api_snapshot": (
            "It compares what each of Tornado's source files defines with a stored list, and "
            "the kit's classes are not defined in tornado/testing.py."
        ),
    },
)
