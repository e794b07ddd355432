"""Tests and fixtures that come from another class, or are set on a class after it is made."""

import os
import unittest
from unittest import mock

import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import python, run

TWO = ("asyncio", "trio")


@pytest.fixture
def base():
    class Base(AsyncTestCase, backends=TWO):
        def test_x(self):
            self.fail("the base's body")

    return Base


@pytest.mark.parametrize("parent", [unittest.TestCase, AsyncTestCase])
def test_another_class_may_borrow_a_test(base, parent):
    class InItsBody(parent):
        test_y = base.test_x

    class Later(parent):
        pass

    Later.test_y = base.test_x
    run(InItsBody, Later).check("fail fail", "the base's body")


def test_a_subclass_may_borrow_it_under_another_name(base):
    class Sub(base):
        test_y = base.test_x

    assert run(Sub).check("fail fail fail fail").names[2:] == ["test_y[asyncio]", "test_y[trio]"]


def test_a_subclass_may_mark_it(base):
    class Sub(base):
        test_x = unittest.expectedFailure(base.test_x)

    run(Sub).check("xfail xfail")


def test_a_copy_of_a_whole_class_keeps_its_class_decorators():
    @mock.patch("os.getcwd")
    class Patched(AsyncTestCase, backends=TWO):
        def test(self, getcwd):
            self.assertIs(os.getcwd, getcwd)

    run(type("Copy", (Patched,), dict(vars(Patched)))).check("pass pass")


def test_a_replaced_test_never_runs_its_old_body(base):
    base.test_x = lambda self: self.fail(f"new on {self.backend}")
    result = unittest.TestResult()
    base("test_x[trio]").run(result)
    assert "new on trio" in result.failures[0][1]
    assert "base's body" not in run(base).check("fail " * 4, "new on asyncio").report


def test_the_runner_can_choose_the_variants_of_a_test_that_was_added_later(tmp_path):
    (tmp_path / "test_a.py").write_text(
        """
from asynctest_kit import AsyncTestCase
class T(AsyncTestCase, backends=("asyncio", "trio")):
    def test_fine(self): pass
T.test_late = lambda self: self.assertEqual(self.backend, "asyncio")
"""
    )
    for arguments, count in (
        ([], 4),
        (["--lf"], 1),
        (["-k", "trio"], 2),
        (["test_a.T.test_late"], 2),
        (["test_a.py::T::test_late[trio]"], 1),
    ):
        output = python("-m", "kit.testing", *arguments, cwd=tmp_path).stdout
        assert f"Ran {count} test" in output, output
        assert "FAILED (failures=1)" in output


@pytest.mark.parametrize("name", ["asyncSetUpClass", "asyncTearDownClass"])
def test_class_fixtures_of_a_base_that_comes_after_the_kits(name):
    async def fixture(cls):
        raise KeyError("the mixin ran")

    mixin = type("Mixin", (), {name: classmethod(fixture), "test": lambda self: None})

    class Shared(AsyncTestCase, mixin, loop_scope="class"):
        pass

    class Apart(AsyncTestCase, mixin):
        pass

    assert "the mixin ran" in run(Shared).report
    run(Apart).check("error", f"{name} needs a loop that outlasts one test")


def test_each_backend_keeps_its_class_attributes_even_if_they_did_not_change():
    class Case(AsyncTestCase, backends=("asyncio", "uvloop", "trio"), loop_scope="class"):
        is_asyncio = is_trio = False

        @classmethod
        async def asyncSetUpClass(cls):
            backend = next(backends)
            cls.is_asyncio, cls.is_trio = backend == "asyncio", backend == "trio"
            if cls.is_trio:
                cls.nursery = "trio's own"

        def test_1(self):
            self.assertEqual(self.is_asyncio, self.backend == "asyncio")
            self.assertEqual(self.is_trio, self.backend == "trio")

        test_2 = test_1

    backends = iter(["asyncio", "trio", "uvloop"])
    run(Case).check("pass " * 6)


@pytest.mark.parametrize("databases", ["set()", "{'default'}"])
def test_a_django_test_case_as_a_second_base_has_deadlines(tmp_path, databases):
    (tmp_path / "test_a.py").write_text(
        f"""
import asyncio
import django.conf, django.test, trio
from asynctest_kit import AsyncTestCase
django.conf.settings.configure()
class Base(AsyncTestCase, django.test.SimpleTestCase):
    databases = {databases}
class Stuck(Base, timeout=0.1):
    async def test(self):
        await asyncio.Event().wait()
class OnTrio(Base, backends=["trio"]):
    async def test(self):
        await trio.sleep(0)
class WhichLoop(Base):
    async def test(self):
        assert asyncio.get_running_loop() is self.io_loop.asyncio_loop
"""
    )
    output = python("-m", "unittest", cwd=tmp_path).stdout
    assert "FAILED (failures=1)" in output, output
    assert "test timed out after 0.1 seconds" in output
    assert "await asyncio.Event().wait()" in output
