"""What a test adds to something that its class owns is the class's to end."""

import asyncio
import contextlib
import re
import socket
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase
from tests.inner import python, run


@pytest.mark.parametrize("check_leaks", [False, True])
def test_a_task_in_the_classs_group_lives_until_the_class_ends_it(backend, check_leaks):
    ended = []

    async def guest():
        try:
            async with anyio.create_task_group() as inner:
                inner.start_soon(anyio.sleep_forever)
        finally:
            ended.append("guest")

    class Case(AsyncTestCase, backends=[backend], loop_scope="class", check_leaks=check_leaks):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.group = await cls.enterAsyncClassContext(anyio.create_task_group())

        @classmethod
        async def asyncTearDownClass(cls):
            cls.group.cancel_scope.cancel()

        async def test_1(self):
            self.group.start_soon(guest)
            await anyio.wait_all_tasks_blocked()

        async def test_2(self):
            await anyio.wait_all_tasks_blocked()
            assert (ended, self.group.cancel_scope.cancel_called) == ([], False)

    run(Case).check("pass pass")
    assert ended == ["guest"]


@pytest.mark.parametrize("transport", ["memory", "socket"])
def test_a_task_that_a_request_adds_to_the_lifespans_group(backend, transport):
    groups = []

    async def app(scope, receive, send):
        if scope["type"] == "lifespan":
            await receive()
            async with anyio.create_task_group() as group:
                groups.append(group)
                await send({"type": "lifespan.startup.complete"})
                await receive()
                group.cancel_scope.cancel()
            return await send({"type": "lifespan.shutdown.complete"})
        assert not groups[0].cancel_scope.cancel_called
        groups[0].start_soon(anyio.sleep_forever)
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body"})

    options = {"backends": [backend], "transport": transport, "check_leaks": True}

    class Case(AsyncHTTPTestCase, loop_scope="class", **options):
        def get_app(self):
            return app

        def test_1(self):
            assert self.fetch("/").code == 200

        test_2 = test_1

    run(Case).check("pass pass")


@pytest.mark.parametrize("check_leaks", [False, True])
def test_a_task_that_its_group_would_wait_for_is_cancelled_at_the_end(check_leaks):
    class Case(AsyncTestCase, loop_scope="class", timeout=1, check_leaks=check_leaks):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.group = await cls.enterAsyncClassContext(asyncio.TaskGroup())

        async def test(self):
            self.group.create_task(asyncio.Event().wait(), name="guest")

    if check_leaks:
        run(Case).check("pass error", "the task 'guest'", "by the test", "Case.test")
    else:
        run(Case).check("pass")


@pytest.mark.parametrize("scope", ["test", "class", "module"])
@pytest.mark.parametrize("closes", [True, False])
def test_a_pool_of_the_class_may_grow(scope, closes):
    class Case(AsyncTestCase, loop_scope=scope, check_leaks=True):
        @classmethod
        def setUpClass(cls):
            cls.pool = contextlib.ExitStack()
            cls.threads = cls.pool.enter_context(ThreadPoolExecutor())

        @classmethod
        async def close(cls):
            cls.pool.close()

        async def test(self):
            self.pool.enter_context(socket.socket())
            self.threads.submit(int).result()
            if closes and scope == "test":
                self.addClassCleanup(self.pool.close)
            elif closes:
                self.addAsyncClassCleanup(self.close)

    result = run(Case)
    Case.pool.close()
    if closes:
        result.check("pass")
    else:
        result.check("pass error", "the socket", "the thread", "by the test", "Case.test")


@pytest.mark.parametrize("how", ["tearDownClass", "addClassCleanup"])
def test_a_synchronous_teardown_may_close_the_pool_of_a_class_with_one_loop(how):
    class Case(AsyncTestCase, loop_scope="class", check_leaks=True):
        @classmethod
        def setUpClass(cls):
            cls.pool = contextlib.ExitStack()
            if how == "addClassCleanup":
                cls.addClassCleanup(cls.pool.close)

        @classmethod
        def tearDownClass(cls):
            if how == "tearDownClass":
                cls.pool.close()

        async def test(self):
            self.pool.enter_context(socket.socket())

    run(Case).check("pass")


def test_an_async_class_cleanup_is_called_on_the_running_loop(backend):
    class Case(AsyncTestCase, backends=[backend], loop_scope="class", check_leaks=True):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.group = await cls.enterAsyncClassContext(anyio.create_task_group())
            cls.addAsyncClassCleanup(cls.group.cancel_scope.cancel)

        async def test(self):
            self.group.start_soon(anyio.sleep_forever)

    run(Case).check("pass")


@pytest.mark.parametrize("backend", ["asyncio", "uvloop"])
def test_what_a_task_in_the_classs_group_waits_for_lives_on_too(backend):
    class Case(AsyncTestCase, backends=[backend], loop_scope="class", check_leaks=True):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.group = await cls.enterAsyncClassContext(asyncio.TaskGroup())
            cls.jobs, cls.guests = asyncio.Queue(), []

        async def test_1(self):
            async def guest():
                return await asyncio.gather(asyncio.wait_for(self.jobs.get(), 60))

            self.guests.append(self.group.create_task(guest()))
            await anyio.wait_all_tasks_blocked()

        async def test_2(self):
            self.jobs.put_nowait("job")
            assert await self.guests[0] == ["job"]

    run(Case).check("pass pass")


POOL_OF_A_MODULE = """
import contextlib, socket
from asynctest_kit import AsyncTestCase

closed, forgotten = contextlib.ExitStack(), contextlib.ExitStack()

def tearDownModule():
    closed.close()

class OwnLoop(AsyncTestCase, check_leaks=True):
    def test_closed(self):
        closed.enter_context(socket.socket())

    def test_forgotten(self):
        forgotten.enter_context(socket.socket())

class SharedLoop(OwnLoop, loop_scope="class"):
    pass
"""


@pytest.mark.parametrize("runner", ["unittest", "kit.testing", "pytest"])
def test_a_pool_of_the_module_may_grow(runner, tmp_path):
    (tmp_path / "test_pool.py").write_text(POOL_OF_A_MODULE)
    done = python("-m", runner, "test_pool.py", cwd=tmp_path)
    assert done.returncode == 1
    blamed = set(re.findall(r"by the test test_pool\.(\S+)", done.stdout))
    assert blamed == {"OwnLoop.test_forgotten", "SharedLoop.test_forgotten"}, done.stdout
    assert "The test left behind" not in done.stdout
