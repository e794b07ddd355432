"""Tests that only pytest runs are counted and named, and nothing else is."""

import pytest

from tests.runner.harness import verdict

FOR_PYTEST = """
    def test_plain(): assert False
    async def test_async(fixture): assert False
    class TestGroup:
        def test_method(self): assert False
        def helper(self): pass
        class TestInner:
            async def test_nested(self): assert False
    class T(unittest.TestCase):
        def test_it(self): pass
"""
NOTE = (
    "Passed over 4 tests that are not in a unittest.TestCase class; pytest runs them:\n"
    "  test_a.test_plain, test_a.test_async, test_a.TestGroup.TestInner.test_nested and 1 more\n"
)


def test_the_summary_says_how_many_and_that_pytest_runs_them(project, mode):
    project.tests("test_a.py", FOR_PYTEST)
    done = project.run(*mode, "-q")
    assert (done.returncode, verdict(done.stderr)) == (0, (1, "OK"))
    assert done.stderr.count(NOTE) == 1


def test_each_watched_run_says_it(project):
    path = project.tests("test_a.py", FOR_PYTEST)
    watcher = project.start("--watch")
    assert NOTE in watcher.result()
    path.write_text(path.read_text() + "def test_new(): pass\n")
    assert "Passed over 5 tests" in watcher.result()


def test_other_ways_to_choose_and_run(project):
    project.tests("test_a.py", FOR_PYTEST)
    assert project.run("--list", "test_a", "test_a.py").stderr == NOTE
    own_runner = "import unittest, kit.testing as t; t.main(testRunner=unittest.TextTestRunner)"
    assert NOTE in project.run(via=["-c", own_runner]).stderr
    assert "Passed over" not in project.run("test_a.T").stderr
    done = project.run("-k", "plain")
    assert done.returncode == 5
    assert "1 test that is not in a unittest.TestCase class; pytest runs it:" in done.stderr


def test_imported_tests_and_those_below_a_packages_load_tests_count(project):
    project.write(
        "shared_tests.py", "import functools\ntest_shared = functools.partial(lambda a: 0, 1)"
    )
    project.one_test("pkg/test_a.py", head="from shared_tests import *\ndef test_own(): pass")
    project.write(
        "pkg/__init__.py",
        "def load_tests(loader, *_): return loader.loadTestsFromName('pkg.test_a')",
    )
    assert "\n  pkg.test_a.test_shared, pkg.test_a.test_own\n" in project.run().stderr


def test_helpers_mixins_and_functions_that_do_run_are_not_counted(project):
    project.write("database.py", "def test_connection(): pass")
    project.tests(
        "test_a.py",
        """
        import pytest
        from doctest import testmod
        from unittest import TestLoader, TestSuite, mock
        from database import test_connection

        test_data, test_double = [], mock.Mock()
        @pytest.fixture
        def test_client(): pass
        def test_suite(): pass
        def test_helper(): pass
        test_helper.__test__ = False
        class TestServer:
            def __init__(self, port): pass
            def test_port(self): pass
        class TestMixin:
            def test_shared(self): pass
        def test_wrapped(): pass
        def load_tests(loader, tests, pattern):
            return TestSuite([tests, unittest.FunctionTestCase(test_wrapped)])
        """,
    )
    project.write(
        "test_b.py", "import unittest, test_a\nclass T(test_a.TestMixin, unittest.TestCase): pass"
    )
    report = project.run("-q").stderr
    assert verdict(report) == (2, "OK")
    assert "Passed over" not in report


@pytest.mark.parametrize("name", ["test_async", "TestGroup", "TestGroup::test_method"])
def test_naming_one_says_that_pytest_runs_it(project, name):
    project.tests("test_a.py", FOR_PYTEST)
    done = project.run(f"test_a.py::{name}")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "pytest runs" in done.stderr
