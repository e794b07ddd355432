"""From Python 3.14, an annotation may name what is imported only under TYPE_CHECKING."""

import sys

import pytest

from tests.inner import python

pytestmark = pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated")

MODULE = """
import unittest
from asynctest_kit import AsyncHTTPTestCase, main

def app(environ: WSGIEnvironment, start: types.StartResponse):
    start("200 OK", [])
    return []

class Case(AsyncHTTPTestCase):
    def get_app(self):
        return app

    def test(self):
        assert self.fetch("/").code == 200

def all() -> Suite:
    return unittest.defaultTestLoader.loadTestsFromTestCase(Case)

class Runner(unittest.TextTestRunner):
    def __init__(self, verbosity: Level):
        super().__init__(verbosity=verbosity)

if __name__ == "__main__":
    main(testRunner=Runner)
"""


def test_an_app_a_suite_and_a_runner(tmp_path):
    (tmp_path / "typed.py").write_text(MODULE)
    done = python("typed.py", cwd=tmp_path)
    assert done.returncode == 0 and "Ran 1 test" in done.stdout, done.stdout
