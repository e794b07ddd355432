import abc
import asyncio
import math
import sys
import unittest
from unittest import mock

import pytest

from asynctest_kit import AsyncTestCase, get_async_test_timeout, settings
from asynctest_kit.backends.portable import current_backend
from tests.inner import BACKENDS, Events, python, run


@pytest.mark.parametrize(
    ("typed", "seconds"),
    [
        *{"10": 10, " 2.5 ": 2.5, "2,5": 2.5, "30s": 30, "500ms": 0.5, "2m": 120}.items(),
        *{"": 5, "  ": 5, "0": math.inf, "None": math.inf, "inf": math.inf, "1e1": 10}.items(),
        *{"1h": 3600, "1m30s": 90, "5 seconds": 5, "1 Hour 2 mins": 3720, "1,5h": 5400}.items(),
    ],
)
def test_timeout_variable(monkeypatch, typed, seconds):
    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", typed)
    assert get_async_test_timeout() == seconds


@pytest.mark.parametrize(
    "typed", ["soon", "-1", "nan", "1,000", "5 d", "1_0", "1m30", "30s1m", "1 2", "s"]
)
def test_a_bad_timeout_variable_is_an_error_of_the_test(monkeypatch, typed):
    class Case(AsyncTestCase):
        async def test(self):
            pass

    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", typed)
    run(Case).check("error", f"ASYNC_TEST_TIMEOUT={typed!r}", "30s, 500ms, 2m")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"timout": 1}, "Did you mean 'timeout'"),
        ({"zzz": 1}, "The options are timeout, backends"),
        ({"transport": "memory"}, "needs AsyncHTTPTestCase"),
        ({"backends": ["curio"]}, "one or more of asyncio, uvloop, trio"),
        ({"backends": []}, "one or more of"),
        ({"strict": "no"}, "must be True or False"),
        ({"loop_scope": "package"}, "must be 'test' or 'class' or 'module' or 'session'"),
        ({"explore": True}, "must be a whole number"),
    ],
)
def test_a_wrong_option_is_an_error_at_import(options, message):
    with pytest.raises((TypeError, ValueError), match=message):

        class Case(AsyncTestCase, **options):
            pass


def test_options_are_inherited_along_the_bases_and_leave_other_keywords_alone():
    class Tagged(abc.ABC):  # noqa: B024
        def __init_subclass__(cls, tag=None, **others):
            super().__init_subclass__(**others)
            cls.tag = tag

    class Virtual(AsyncTestCase, virtual_time=True):
        pass

    class OnTrio(AsyncTestCase, backends="trio"):
        pass

    class Case(Virtual, OnTrio, Tagged, tag="x"):
        timeout = strict = backends = "the suite's own"

        async def test(self):
            assert (current_backend().name, self.clock.time(), self.tag) == ("trio", 0, "x")
            self.backend = self.clock = "the suite's own"

    run(Case).check("pass")


def test_async_set_up_class_is_refused_at_import():
    with pytest.raises(TypeError, match="Name it asyncSetUpClass"):

        class Case(AsyncTestCase):
            @classmethod
            async def setUpClass(cls):
                pass


def test_a_missing_backend_names_its_install_command(monkeypatch):
    class Case(AsyncTestCase, backends=["uvloop"]):
        def test(self):
            pass

    monkeypatch.setitem(sys.modules, "uvloop", None)
    run(Case).check("error", "pip install uvloop")


class TestSeveralBackends:
    @pytest.fixture
    def base(self):
        class Base(AsyncTestCase, backends=BACKENDS):
            test_data = [1]

            async def test_x(self):
                actual = current_backend().name
                if actual == "asyncio":
                    actual = "uvloop" if "uvloop" in repr(asyncio.get_running_loop()) else actual
                assert actual == self.backend
                assert self.test_data == [1]

        return Base

    def test_each_is_a_test_of_its_own(self, base):
        names = run(base).check("pass pass pass").names
        assert names == ["test_x[asyncio]", "test_x[trio]", "test_x[uvloop]"]

    def test_subclasses_may_narrow_override_and_remove(self, base):
        class One(base, backends=["trio"]):
            pass

        class Overriding(base, backends=["asyncio", "trio"]):
            async def test_x(self):
                await super().test_x()
                self.skipTest("overridden")

        class Removing(base):
            test_x = None

        assert run(One).check("pass").names == ["test_x"]
        run(Overriding).check("skip skip")
        run(Removing).check("")

    def test_a_mixins_override_is_not_shadowed(self):
        class Mixin:
            def test_x(self):
                pass

        class Failing(Mixin):
            def test_x(self):
                self.fail()

        class Both(AsyncTestCase, Mixin, backends=["asyncio", "trio"]):
            pass

        class Case(Both, Failing):
            pass

        run(Both, Case).check("pass pass fail fail")

    def test_a_class_decorator_reaches_subclasses(self):
        @mock.patch("os.getlogin")
        class Base(AsyncTestCase, backends=["asyncio", "trio"]):
            async def test(self, getlogin):
                assert isinstance(getlogin, mock.Mock)

        class Case(Base, backends=["uvloop"]):
            pass

        run(Base, Case).check("pass pass pass")

    def test_a_test_named_without_a_backend_runs_on_all(self, base):
        suite = unittest.defaultTestLoader.loadTestsFromName("test_x", base)
        assert suite.countTestCases() == 3
        suite.run(Events()).check("pass pass pass")
        base("test_x").debug()

    def test_a_test_added_later_runs_on_all(self, base):
        base.test_y = lambda self: self.skipTest(self.backend)
        run(base).check("pass pass pass skip skip skip", *BACKENDS)

    def test_the_command_line_sets_the_default_for_classes_that_exist(self, base):
        class Case(AsyncTestCase):
            def test(self):
                self.skipTest(self.backend)

        settings.set_command_line({"backends": "uvloop,trio"})
        try:
            assert run(Case).names == ["test[trio]", "test[uvloop]"]
            run(base).check("pass pass pass")
        finally:
            settings.set_command_line({})
        assert run(Case).events == [("test", "skip", "asyncio")]

    @pytest.mark.parametrize(
        ("runner", "summary"),
        [("kit.testing", "Ran 1 test"), ("unittest", "Ran 1 test"), ("pytest", "1 passed")],
    )
    def test_k_selects_a_backend(self, tmp_path, runner, summary):
        (tmp_path / "test_it.py").write_text(
            "from kit.testing import AsyncTestCase\n"
            "class Case(AsyncTestCase, backends=('asyncio', 'trio')):\n"
            "    async def test(self): assert self.backend == 'trio'\n"
        )
        done = python("-m", runner, "-k", "trio", cwd=tmp_path)
        assert done.returncode == 0, done.stdout
        assert summary in done.stdout


def test_the_standard_librarys_async_case_must_come_second():
    with pytest.raises(TypeError, match="Put AsyncTestCase first"):

        class Wrong(unittest.IsolatedAsyncioTestCase, AsyncTestCase):
            pass

    class Right(AsyncTestCase, unittest.IsolatedAsyncioTestCase):
        async def test(self):
            assert asyncio.get_running_loop() is self.io_loop.asyncio_loop

    run(Right).check("pass")
