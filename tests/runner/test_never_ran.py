"""Async fixtures and cleanups that unittest would call and never await."""

import pytest

from tests.runner.harness import verdict

CLOSE = "async def close(): note('closed')"


@pytest.mark.parametrize(
    "line",
    [
        "self.addCleanup(close)",
        "self.addCleanup(lambda: close())",
        "self.addClassCleanup(close)",
        "unittest.addModuleCleanup(close)",
    ],
)
def test_an_async_cleanup_is_an_error_and_the_others_run(project, any_mode, line):
    taker = line.partition("(")[0]
    project.one_test("test_a.py", f"{taker}(note, 'plain')\n{line}", head=CLOSE)
    report = project.run(*any_mode).stderr
    assert verdict(report) == (1, "FAILED (errors=1)")
    assert "cleanup close is async" in report
    assert "never awaited" not in report
    assert project.notes() == ["plain"]


@pytest.mark.parametrize("name", ["asyncSetUp", "asyncTearDown"])
def test_async_set_up_on_a_plain_case_is_an_error(project, name):
    project.tests(
        "test_a.py",
        f"""
        class T(unittest.TestCase):
            async def {name}(self): pass
            def test_it(self): pass
        """,
    )
    report = project.run().stderr
    assert verdict(report) == (1, "FAILED (errors=1)")
    assert f"{name} is async, and test_a.T did not run it" in report


def test_suites_that_do_run_them_pass(project, any_mode):
    project.tests(
        "test_a.py",
        f"""
        import asyncio
        {CLOSE}

        class Shared:
            async def asyncSetUp(self): note("shared")
            def test_it(self): pass
        class Plain(Shared, unittest.TestCase): pass
        class Isolated(Shared, unittest.IsolatedAsyncioTestCase):
            async def asyncTearDown(self): self.addAsyncCleanup(close)

        class ByHand(unittest.TestCase):
            def setUp(self): asyncio.run(self.asyncSetUp())
            async def asyncSetUp(self): note("by hand")
            def test_it(self):
                pending = [close()]
                self.addCleanup(asyncio.run, pending[0])
                self.addCleanup(pending.pop)

        class OwnClassCleanups(unittest.TestCase):
            @classmethod
            def doClassCleanups(cls):
                cls.tearDown_exceptions = []
                asyncio.run(cls._class_cleanups.pop()[0]())
            def test_it(self): self.addClassCleanup(close)
        """,
    )
    assert verdict(project.run(*any_mode).stderr) == (4, "OK")
    assert sorted(project.notes()) == ["by hand", "closed", "closed", "closed", "shared"]
