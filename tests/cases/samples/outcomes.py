import unittest
from unittest import mock

import anyio
import testtools
from testtools.content import text_content
from testtools.matchers import Equals

from asynctest_kit import AsyncTestCase, gen_test
from tests.cases.samples import expect

EVENTS = []


def setUpModule():
    EVENTS.append("module")


class Standard(AsyncTestCase, backends=("asyncio", "trio")):
    @classmethod
    def setUpClass(cls):
        EVENTS.append("class")

    @expect("pass")
    async def test_fixtures_ran_once(self):
        self.assertEqual(EVENTS, ["module", "class"])

    @expect("fail", "1 != 2", "test_failure")
    async def test_failure(self):
        await anyio.sleep(0)
        self.assertEqual(1, 2)

    @expect("error", "KeyError")
    @gen_test
    def test_error(self):
        yield None
        raise KeyError

    @expect("skip")
    @unittest.skip("no")
    async def test_skip_decorator(self):
        self.fail()

    @expect("skip")
    async def test_skip_call(self):
        await anyio.sleep(0)
        self.skipTest("no")

    @expect("skip")
    async def test_skip_in_a_task_group(self):
        async with anyio.create_task_group():
            self.skipTest("no")

    @expect("xfail")
    @unittest.expectedFailure
    async def test_expected_failure(self):
        await anyio.sleep(0)
        self.fail()

    @expect("fail", "1 != 0")
    async def test_subtest(self):
        for number in range(2):
            with self.subTest(number=number):
                await anyio.sleep(0)
                self.assertEqual(number, 0)

    @expect("error", "Decorate it with @gen_test")
    def test_generator(self):
        yield None

    @expect("error", "is an async generator")
    async def test_async_generator(self):
        yield None

    @expect("error", "is an async generator")
    @gen_test
    async def test_decorated_async_generator(self):
        yield None

    @expect("fail", "the patched body ran")
    @mock.patch("os.getcwd")
    async def test_patched(self, getcwd):
        await anyio.sleep(0)
        self.fail("the patched body ran")

    @expect("fail", "1 != 2", "3 != 4", "server log", "all quiet")
    async def test_testtools_features(self):
        self.addDetail("server log", text_content("all quiet"))
        self.expectThat(1, Equals(2))
        self.assertThat(3, Equals(4))


class SharedLoop(AsyncTestCase, backends=("asyncio", "trio"), loop_scope="class"):
    @classmethod
    async def asyncSetUpClass(cls):
        cls.library = type(anyio.Event()).__module__

    @expect("error", "ZeroDivisionError")
    async def test_a_error(self):
        self.io_loop.add_callback(divmod, 1, 0)

    @expect("pass")
    async def test_b_resource(self):
        self.assertIn(self.backend, self.library)


class OnTesttools(AsyncTestCase, testtools.TestCase):
    @expect("pass")
    async def test_pass(self):
        self.assertThat(await anyio.sleep(0), Equals(None))

    @expect("fail", "the body ran")
    async def test_failure(self):
        await anyio.sleep(0)
        self.fail("the body ran")

    @expect("error", "ZeroDivisionError")
    async def test_lost_error(self):
        self.io_loop.add_callback(divmod, 1, 0)
