import asyncio
import contextlib
import contextvars
import unittest

import anyio

from asynctest_kit import AsyncTestCase
from asynctest_kit.backends.portable import current_backend
from tests.inner import run

VARIABLE = contextvars.ContextVar("variable", default="unset")


def test_resources_are_shared_while_errors_and_context_stay_with_their_test(backend):
    events = []

    async def double(requests, answers):
        async with requests, answers:
            async for number in requests:
                await answers.send(2 * number)

    async def leftover():
        try:
            await anyio.sleep_forever()
        finally:
            events.append("leftover cancelled")

    class Case(AsyncTestCase, backends=[backend], loop_scope="class"):
        @classmethod
        def setUpClass(cls):
            events.append("setUpClass")

        @classmethod
        async def asyncSetUpClass(cls):
            events.append("asyncSetUpClass")
            VARIABLE.set("class")
            cls.ask, requests = anyio.create_memory_object_stream()
            answers, cls.hear = anyio.create_memory_object_stream()
            group = await cls.enterAsyncClassContext(anyio.create_task_group())
            group.start_soon(double, requests, answers)
            cls.addAsyncClassCleanup(cls.hear.aclose)
            cls.addAsyncClassCleanup(cls.ask.aclose)

        async def asyncSetUp(self):
            assert VARIABLE.get() == "class"
            VARIABLE.set("test")
            await self.ask.send(2)
            assert await self.hear.receive() == 4

        async def test_a(self):
            self.io_loop.add_callback(leftover)
            self.io_loop.add_callback(divmod, 1, 0)

        def test_b(self):
            events.append("next test")

        @classmethod
        async def asyncTearDownClass(cls):
            events.append("asyncTearDownClass")

        @classmethod
        def tearDownClass(cls):
            events.append("tearDownClass")

    run(Case).check("error pass", "ZeroDivisionError")
    assert events == [
        *("setUpClass", "asyncSetUpClass", "leftover cancelled"),
        *("next test", "asyncTearDownClass", "tearDownClass"),
    ]


def test_each_backend_has_its_own_resources():
    events = []

    class Case(AsyncTestCase, backends=["asyncio", "trio"], loop_scope="class"):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.library = current_backend().name
            events.append(f"+{cls.library}")

        async def test_a(self):
            assert self.library == self.backend == current_backend().name

        test_b = test_a

        @classmethod
        async def asyncTearDownClass(cls):
            assert cls.library == current_backend().name
            events.append(f"-{cls.library}")

    class Subclass(Case):
        pass

    run(Case, Subclass).check("pass " * 8)
    assert events == ["+asyncio", "+trio", "-trio", "-asyncio"] * 2


def test_a_class_task_that_crashes_fails_the_test_that_was_running():
    class Case(AsyncTestCase, loop_scope="class"):
        @classmethod
        async def asyncSetUpClass(cls):
            async def worker():
                await cls.go.wait()
                raise KeyError

            cls.go = asyncio.Event()
            cls.task = asyncio.create_task(worker())

        def test_a(self):
            assert not self.task.done()

        async def test_b(self):
            self.go.set()

        def test_c(self):
            assert self.task.done()

    run(Case).check("pass error pass", "KeyError")


def test_a_failed_set_up_fails_every_test_and_still_cleans_up(backend):
    events = []

    @contextlib.asynccontextmanager
    async def resource():
        yield
        events.append("cleaned up")

    class Case(AsyncTestCase, backends=[backend], loop_scope="class"):
        problem = KeyError("no database")

        @classmethod
        async def asyncSetUpClass(cls):
            await cls.enterAsyncClassContext(resource())
            raise cls.problem

        def test_a(self):
            pass

        test_b = test_a

        @classmethod
        async def asyncTearDownClass(cls):
            events.append("torn down")

    class Skipping(Case):
        problem = unittest.SkipTest("no database")

    run(Case, Skipping).check("error error skip skip", "no database")
    assert events == ["cleaned up"] * 2


def test_class_fixtures_have_deadlines(backend):
    class Case(AsyncTestCase, backends=[backend], loop_scope="class", timeout=0.3):
        def test(self):
            pass

        @classmethod
        async def asyncTearDownClass(cls):
            await anyio.sleep_forever()

    run(Case).check("pass error", "asyncTearDownClass timed out")


def test_class_fixtures_without_the_option_are_not_ignored():
    class Case(AsyncTestCase):
        @classmethod
        async def asyncSetUpClass(cls):
            pass

        def test(self):
            pass

    run(Case).check("error", 'loop_scope="class"')


def test_a_tests_timers_and_callbacks_end_with_it(backend):
    fired = []

    class Case(AsyncTestCase, backends=[backend], loop_scope="class"):
        async def test_a(self):
            def repeat():
                fired.append("repeat")
                self.io_loop.add_callback(repeat)

            repeat()
            self.io_loop.call_later(0.05, fired.append, "io_loop")
            if backend != "trio":
                asyncio.get_running_loop().call_later(0.05, fired.append, "asyncio")

        async def test_b(self):
            fired.clear()
            await anyio.sleep(0.1)
            self.assertEqual(fired, [])

    run(Case).check("pass pass")


def test_a_crash_in_the_classs_task_group_fails_the_test_that_was_running(backend):
    async def crash():
        raise KeyError("boom")

    class Case(AsyncTestCase, backends=[backend], loop_scope="class"):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.group = await cls.enterAsyncClassContext(anyio.create_task_group())

        async def test_a(self):
            self.group.start_soon(crash)
            await anyio.wait_all_tasks_blocked()

        async def test_b(self):
            await anyio.sleep(0)

    result = run(Case).check("error pass error")  # the last is the class's cleanup
    assert "KeyError: 'boom'" in result.events[0][2]
    assert "asynctest_kit" not in result.report


def test_an_abandoned_test_is_reported_once():
    class Case(AsyncTestCase, loop_scope="class", timeout=0.3):
        async def test(self):
            while True:
                with contextlib.suppress(asyncio.CancelledError):
                    await asyncio.Event().wait()

    run(Case).check("fail", "was abandoned")
