"""compat.tornado's ExpectLog, main and small helpers."""

import contextlib
import inspect
import logging
import textwrap
import unittest

import pytest
import tornado.testing

from asynctest_kit.compat import tornado as compat
from tests.inner import python, run

SCRIPT = """
    import logging
    import unittest

    from tornado.options import define, options

    from asynctest_kit.compat.tornado import AsyncTestCase, ExpectLog, gen_test, main

    define("db_name", default="unset")

    class Case(AsyncTestCase):
        @gen_test
        async def test_option(self):
            self.assertEqual(options.db_name, "shop")

        def test_info_is_on(self):
            with ExpectLog("", "hello"):
                logging.info("hello")

    def all():
        return unittest.defaultTestLoader.loadTestsFromTestCase(Case)

    if __name__ == "__main__":
        main()
"""


def test_every_name_of_the_installed_release_is_offered_and_none_is_tornados():
    theirs = {
        name
        for name, value in vars(tornado.testing).items()
        if getattr(value, "__module__", None) == "tornado.testing"
    }
    assert theirs <= set(compat.__all__)
    for name in compat.__all__:
        ours = getattr(compat, name)
        for origin in getattr(ours, "__mro__", [ours]):
            assert origin.__module__ != "tornado.testing"
    for name in theirs:
        original, ours = getattr(tornado.testing, name), getattr(compat, name)
        assert list(inspect.signature(ours).parameters) == list(
            inspect.signature(original).parameters
        )
        assert {each for each in dir(original) if each[0] != "_"} <= set(dir(ours))


def test_expect_log_watches_one_logger(caplog):
    with compat.ExpectLog("shop", "sold") as expected:
        logging.getLogger("shop").warning("sold out", exc_info=LookupError())
        logging.getLogger("shop.till").warning("sold by a child")
    assert (expected.matched, expected.logged_stack) == (1, True)
    assert caplog.messages == ["sold by a child"]
    with pytest.raises(Exception, match="did not get expected log message"):
        with compat.ExpectLog("shop", "sold"):
            pass


def test_a_subclass_of_expect_log_sees_each_record():
    seen = []

    class Noting(compat.ExpectLog):
        def filter(self, record):
            seen.append(record.getMessage())
            return super().filter(record)

    with Noting("shop", "sold", level=logging.INFO):
        logging.getLogger("shop").info("sold")
    assert seen == ["sold"]


def test_setup_with_context_manager():
    events = []

    @contextlib.contextmanager
    def resource():
        yield "open"
        events.append("closed")

    class Case(unittest.TestCase):
        def test(self):
            events.append(compat.setup_with_context_manager(self, resource()))

    run(Case).check("pass")
    assert events == ["open", "closed"]


@pytest.fixture
def project(tmp_path):
    (tmp_path / "runtests.py").write_text(textwrap.dedent(SCRIPT))
    return tmp_path


@pytest.mark.parametrize("flags", [[], ["-j2"], ["--verbose", "--exception_on_interrupt=false"]])
def test_main_takes_tornados_options_and_the_kits(project, flags):
    done = python("runtests.py", "--db-name=shop", *flags, cwd=project)
    assert done.returncode == 0, done.stdout
    assert "Ran 2 tests" in done.stdout


def test_main_fails_with_the_tests(project):
    done = python("runtests.py", "--db_name=other", "--logging=none", cwd=project)
    assert done.returncode == 1
    assert "'other' != 'shop'" in done.stdout
    assert "did not get expected log message" in done.stdout


def test_the_package_runs_named_tests(project):
    name = "runtests.Case.test_info_is_on"
    done = python("-m", "asynctest_kit.compat.tornado", name, cwd=project)
    assert done.returncode == 0, done.stdout
    assert "Ran 1 test" in done.stdout


@pytest.mark.parametrize("peer", ["tornado", "aiohttp"])
def test_a_missing_framework_names_its_install_command(peer):
    done = python(
        "-c", f"import sys; sys.modules[{peer!r}] = None; import asynctest_kit.compat.{peer}"
    )
    assert f"pip install {peer}" in done.stdout
