import asyncio
import functools
import re
import socket
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import run


def test_leaks_are_named_with_where_they_were_made(backend):
    release, made = threading.Event(), []

    async def heartbeat():
        await anyio.sleep_forever()

    class Case(AsyncTestCase, backends=[backend], check_leaks=True):
        async def test(self):
            if backend == "trio":
                import trio

                trio.lowlevel.spawn_system_task(heartbeat)
            else:
                made.append(asyncio.create_task(heartbeat()))
            threading.Thread(target=release.wait, name="watcher").start()
            made.append(socket.socket())

    try:
        report = run(Case).check("fail", "LeftBehind").report
    finally:
        release.set()
        made[-1].close()
    for thing in (r"task .*heartbeat\)", "thread 'watcher'", "socket <socket.*"):
        assert re.search(rf"the {thing}, created at .*test_checks.py:\d+", report), report


def test_a_tidy_test_leaks_nothing(backend):
    class Case(AsyncTestCase, backends=[backend], check_leaks=True):
        async def test(self):
            await anyio.to_thread.run_sync(int)
            async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
                port = listener.extra(anyio.abc.SocketAttribute.local_port)
                async with await anyio.connect_tcp("127.0.0.1", port):
                    pass
            threading.Thread(target=int).start()

    run(Case).check("pass")


def test_class_resources_are_not_a_tests_leaks():
    class Case(AsyncTestCase, loop_scope="class", check_leaks=True):
        @classmethod
        async def asyncSetUpClass(cls):
            cls.socket, cls.task = socket.socket(), asyncio.create_task(asyncio.sleep(1000))

        def test(self):
            assert not self.task.done()

        @classmethod
        async def asyncTearDownClass(cls):
            cls.socket.close()
            cls.task.cancel()

    run(Case).check("pass")


def test_max_block_names_the_call(backend):
    def load_settings():
        time.sleep(0.6)

    class Case(AsyncTestCase, backends=[backend], max_block=0.3, strict=False):
        async def test_a_task(self):
            await anyio.sleep(0)
            load_settings()

        def test_b_callback(self):
            self.io_loop.call_later(0, load_settings)
            self.wait()

        async def test_c_waiting_is_not_blocking(self):
            await anyio.to_thread.run_sync(load_settings)

    for _, _, report in run(Case).check("fail fail pass").events[:2]:
        assert "max_block=0.3" in report
        assert "load_settings\n    time.sleep(0.6)" in report
        assert "inner.py" not in report  # what ran the test is no part of it


def test_max_block_names_the_task_when_c_code_holds_the_gil(backend, request):
    class Case(AsyncTestCase, backends=[backend], max_block=0.1):
        async def test(self):
            sum(range(50_000_000))

    # Or the watchdog may get its turn between the call's end and the step's.
    request.addfinalizer(functools.partial(sys.setswitchinterval, sys.getswitchinterval()))
    sys.setswitchinterval(60)
    run(Case).check("fail", "One step held the loop", "in the task 'the test'")


@pytest.mark.filterwarnings("error")
def test_uvloop_names_an_open_transport_when_warnings_are_errors():
    class Case(AsyncTestCase, backends=["uvloop"]):
        async def test(self):
            loop = asyncio.get_running_loop()
            self.connection = await loop.create_connection(asyncio.Protocol, sock=left)

    left, right = socket.socketpair()
    with left, right:
        run(Case).check("error", "ResourceWarning: unclosed resource")


def test_the_worker_of_a_pool_that_was_just_shut_down_is_no_leak():
    class Case(AsyncTestCase, check_leaks=True):
        def test(self):
            pool = ThreadPoolExecutor()
            pool.submit(int).result()
            pool.shutdown(wait=False)

    run(*[Case] * 30).check("pass " * 30)
