import unittest

import anyio
import fixtures
import pytest
import testtools
from testtools.content import Content, content_from_file, text_content
from testtools.content_type import ContentType
from testtools.matchers import Equals

from asynctest_kit import AsyncTestCase, gen_test
from tests.inner import python, run


@pytest.fixture(params=[(), (testtools.TestCase,)], ids=["alone", "with testtools' base"])
def bases(request):
    return (AsyncTestCase, *request.param)


def test_matchers(bases):
    went_on = []

    class Case(*bases):
        async def test_a(self):
            self.assertThat(1, Equals(1))
            self.expectThat(1, Equals(1))

        async def test_b(self):
            self.assertThat(1, Equals(2), "the count")

        def test_c(self):
            self.expectThat(3, Equals(4))
            self.io_loop.add_callback(self.stop, "yes")
            went_on.append(self.wait())

    run(Case).check("pass fail fail", "1 != 2: the count", "3 != 4")
    assert went_on == ["yes"]


def test_details_are_read_when_the_test_fails(bases, tmp_path):
    class Case(*bases):
        async def test(self):
            log = tmp_path / "log"
            self.addDetail("server log", content_from_file(log))
            self.addDetail("core", Content(ContentType("application", "x"), lambda: [b"\xff"]))
            log.write_text("written later")
            self.fail()

    run(Case).check("fail", "server log", "written later", "core")


def test_fixtures(bases):
    events = []

    class Server(fixtures.Fixture):
        def _setUp(self):
            self.addDetail("log", text_content("listening"))
            self.addCleanup(events.append, "stopped")

    class Broken(Server):
        def _setUp(self):
            super()._setUp()
            raise KeyError("no port")

    class Case(*bases):
        async def test_a(self):
            assert isinstance(self.useFixture(Server()), Server)
            self.io_loop.add_callback(divmod, 1, 0)

        def test_b(self):
            self.useFixture(Broken())

    first, second = (report for _, _, report in run(Case).check("error error").events)
    assert "listening" in first
    assert "listening" in second and "no port" in second
    assert events == ["stopped"] * 2


def test_async_phases_and_outcomes_on_testtools_base(backend):
    class Case(AsyncTestCase, testtools.TestCase, backends=[backend]):
        async def asyncSetUp(self):
            await self.enterAsyncContext(anyio.create_task_group())

        @unittest.expectedFailure
        async def test_a(self):
            self.fail()

        @unittest.expectedFailure
        async def test_b(self):
            await anyio.sleep(0)

        @gen_test(timeout=0.05)
        async def test_c(self):
            await anyio.sleep_forever()

        def test_d(self):
            yield

        async def test_e(self):
            self.skipTest("no")

    run(Case).check("xfail xpass fail error skip")


def test_testtools_base_first_is_refused():
    with pytest.raises(TypeError, match=r"Write \(AsyncTestCase, testtools.TestCase\)"):

        class Case(testtools.TestCase, AsyncTestCase):
            pass


def test_nothing_slow_is_imported_for_a_plain_async_test():
    done = python(
        "-c",
        "import sys; from kit.testing import AsyncTestCase, ExpectLog, gen_test\n"
        "class T(AsyncTestCase):\n"
        "    async def runTest(self): pass\n"
        "assert T().run().wasSuccessful()\n"
        "print({'testtools', 'anyio', 'trio', 'h11', 'uvicorn'} & set(sys.modules))",
    )
    assert done.stdout == "set()\n"


def test_a_bad_detail_hides_no_failure():
    class Case(AsyncTestCase):
        def test_broken(self):
            self.addDetail("log", Content(ContentType("text", "plain"), lambda: 1 / 0))
            self.fail("the real cause")

        def test_text(self):
            self.addDetail("log", "text")

    run(Case).check("fail error", "the real cause", "ZeroDivisionError", "text_content()")
