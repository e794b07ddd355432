"""A long suite that uses the network leaves nothing behind."""

import gc
import os
import socket
import threading

import pytest

from asynctest_kit import AsyncTestCase
from tests.inner import BACKENDS, run
from tests.network.clients import CLIENTS, ON_TRIO
from tests.network.support import ANSWER, App
from tests.network.test_every_client import AT_ONCE, error_of, trusting_nobody


def suite(count):
    async def test(self, number):
        names = ON_TRIO if self.backend == "trio" else list(CLIENTS)
        pay = await self.network.serve("https://pay.test", App())
        pay.fail(AT_ONCE[number % 7 % len(AT_ONCE)])
        client = CLIENTS[names[number % len(names)]]
        async with client("https://pay.test/", trusting_nobody()) as post:
            await error_of(post())
            self.assertEqual(await post(), ANSWER)

    kinds = [(each, False) for each in BACKENDS] + [("asyncio", True), ("trio", True)]
    for backend, virtual_time in kinds:
        tests = {f"test_{n}": lambda self, n=n: test(self, n) for n in range(count // len(kinds))}
        options = {"backends": (backend,), "virtual_time": virtual_time, "timeout": 30}
        yield type("Case", (AsyncTestCase,), {**tests, "backend": backend}, **options)


def depth_of_patches(function):
    return 1 + depth_of_patches(function.__wrapped__) if hasattr(function, "__wrapped__") else 0


@pytest.mark.slow
@pytest.mark.timeout(300)
def test_a_thousand_tests_leave_descriptors_and_threads_flat():
    def after(count):
        run(*suite(count)).check("pass " * count)
        gc.collect()
        calls = socket.socket.recv, socket.socket.sendmsg, socket.socket.connect
        return len(os.listdir("/dev/fd")), threading.active_count(), *map(depth_of_patches, calls)

    before, later = after(50), after(1000)
    assert later[0] <= before[0]
    assert later[1] <= before[1] + 2  # trio keeps idle workers for a while
    assert later[2:] == before[2:]
