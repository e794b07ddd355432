"""A test case that is written wrongly, or whose helpers fail, says why."""

import asyncio
import logging
import sys
import unittest
from unittest import mock

import fixtures
import pytest
from testtools import MultipleExceptions
from testtools.content import content_from_file, text_content

from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase, ExpectLog, LogTrapTestCase, gen_test
from asynctest_kit.extras import require
from tests.inner import run
from tests.servers.apps import plain_asgi


def test_an_async_class_cleanup_outside_a_class_scope():
    class Case(AsyncTestCase):
        def test(self):
            self.addAsyncClassCleanup(asyncio.sleep, 0)

    run(Case).check("error", "Call this from asyncSetUpClass")


def test_another_bases_own_complaint_is_kept():
    class Picky:
        def __init_subclass__(cls):
            raise TypeError("needs a table name")

    with pytest.raises(TypeError, match="needs a table name"):

        class Case(AsyncTestCase, Picky):
            pass


def test_a_value_in_place_of_a_function():
    class Case(AsyncTestCase):
        def test(self):
            self.addAsyncCleanup(None)

    run(Case).check("error", "addAsyncCleanup() takes a function, not None")


def test_a_closed_loop_from_get_new_ioloop():
    closed = asyncio.new_event_loop()
    closed.close()

    class Case(AsyncTestCase):
        def get_new_ioloop(self):
            return closed

        def test(self):
            pass

    run(Case).check("error", "returned a closed loop")


def test_a_shared_loop_is_left_open_and_as_it_was_after_a_class():
    loop = asyncio.new_event_loop()

    class Case(AsyncTestCase, loop_scope="class"):
        def get_new_ioloop(self):
            return loop

        async def test(self):
            self.assertIs(asyncio.get_running_loop(), loop)

    run(Case).check("pass")
    assert (loop.get_task_factory(), loop.get_exception_handler()) == (None, None)
    assert not loop.is_closed()
    loop.close()


def test_a_class_task_that_fails_as_it_is_cancelled_is_an_error():
    class Case(AsyncTestCase, loop_scope="class"):
        @classmethod
        async def asyncSetUpClass(cls):
            async def worker():
                try:
                    await asyncio.Event().wait()
                finally:
                    raise KeyError("on the way out")

            cls.worker = asyncio.create_task(worker())

        async def test(self):
            pass

    run(Case).check("pass error", "on the way out")


def test_super_calls_of_the_async_phases_need_no_other_base():
    class Case(AsyncTestCase):
        async def asyncSetUp(self):
            await super().asyncSetUp()

        async def asyncTearDown(self):
            await super().asyncTearDown()

        @gen_test
        def test_not_async_at_all(self):
            ran.append(self.io_loop.run_sync(lambda: asyncio.sleep(0, "body")))

    ran = []
    run(Case).check("pass")
    assert ran == ["body"]


def test_patches_of_each_kind_last_through_a_generator():
    settings = {}

    class Case(AsyncTestCase):
        @gen_test
        @mock.patch.dict(settings, mode="on")
        def test_dict(self):
            yield
            self.assertEqual(settings, {"mode": "on"})

        @gen_test
        @mock.patch.object(sys, "copyright", "ours")
        def test_value(self):
            yield
            self.assertEqual(sys.copyright, "ours")

    run(Case).check("pass pass")
    assert settings == {}


def test_a_stopped_run_starts_no_further_backend():
    class Case(AsyncTestCase, backends=["asyncio", "trio"]):
        def test(self):
            self.fail()

    result = unittest.TestResult()
    result.failfast = True
    assert Case("test").run(result).testsRun == 1


def test_details_that_are_replaced_or_cannot_be_read(tmp_path):
    class Case(AsyncTestCase):
        def test(self):
            self.addDetail("state", text_content("first"))
            self.addDetail("state", text_content("second"))
            self.addDetail("log", content_from_file(str(tmp_path / "missing")))
            self.fail()

    assert "first" not in run(Case).check("fail", "second", "log:\n(can't be read").report


def test_a_fixture_that_fails_with_no_details_loses_no_error():
    class Twice(fixtures.Fixture):
        def setUp(self):
            raise MultipleExceptions(*((KeyError, KeyError(name), None) for name in ("one", "two")))

    class Case(AsyncTestCase):
        def test(self):
            self.useFixture(Twice())

    run(Case).check("error", "KeyError: 'one'", "KeyError: 'two'")


def test_get_app_may_ask_for_a_url_in_memory():
    class Case(AsyncHTTPTestCase, transport="memory"):
        def get_app(self):
            self.early = self.get_url("/hook")
            return plain_asgi

        def test(self):
            self.assertEqual(self.early, self.get_url("/hook"))

    run(Case).check("pass")


def test_expect_log_takes_a_record_whose_arguments_do_not_fit():
    with ExpectLog("misuse", "%d items") as expected:
        logging.getLogger("misuse").error("%d items", "many")
    assert expected.matched == 1


def test_a_miss_at_a_given_level_gives_no_advice_on_levels():
    with pytest.raises(AssertionError, match=r"Nothing was logged there\.$"):
        with ExpectLog("misuse", "anything", level="INFO"):
            pass


def test_trapped_logs_are_shown_on_ctrl_c(caplog):
    class Case(LogTrapTestCase):
        def test(self):
            logging.getLogger("misuse").error("the last words")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(Case)
    assert caplog.messages == ["the last words"]


def test_a_trapping_case_can_stop_the_run():
    class Stopping(unittest.TestCase):
        def run(self, result):
            result.shouldStop = True

    class Case(LogTrapTestCase, Stopping):
        def test(self):
            pass

    assert run(Case).shouldStop


def test_an_extra_with_a_missing_dependency_is_not_said_to_be_missing(tmp_path, monkeypatch):
    (tmp_path / "half_installed.py").write_text("import its_lost_dependency")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ModuleNotFoundError, match=r"^No module named 'its_lost_dependency'$"):
        require("half_installed", "This")


def test_a_body_that_never_ran_is_not_an_expected_failure():
    class Case(AsyncTestCase):
        @unittest.expectedFailure
        def test_generator(self):
            yield

        @unittest.expectedFailure
        def test_own_type_error(self):
            raise TypeError

    run(Case).check("error xfail", "none of it ran")


def test_a_cleanup_that_needs_a_running_loop_is_pointed_to_the_other_kind():
    class Case(AsyncTestCase):
        def test(self):
            self.addCleanup(asyncio.current_task)

    run(Case).check("error", "no running event loop", "add it with addAsyncCleanup")
