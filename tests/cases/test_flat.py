"""10,000 tests in one process, HTTP cases among them, leave nothing behind."""

import json

import pytest

from tests.inner import python

SCRIPT = """
import asyncio, gc, json, os, sys, unittest
import anyio
from kit.testing import AsyncHTTPTestCase, AsyncTestCase, gen_test

async def app(scope, receive, send):
    if scope["type"] == "http":
        await send({"type": "http.response.start", "status": 200})
        await send({"type": "http.response.body", "body": b"hello"})

def wsgi(environ, start):
    start("200 OK", [])
    return [b"hello"]

class Plain(AsyncTestCase):
    async def test_await(self):
        await asyncio.sleep(0)
    async def test_leftover(self):
        self.task = asyncio.create_task(asyncio.sleep(100))
    def test_wait(self):
        self.io_loop.add_callback(self.stop)
        self.wait()
    @gen_test
    def test_generator(self):
        yield [asyncio.sleep(0), None]
    @unittest.expectedFailure
    def test_lost_error(self):
        self.io_loop.add_callback(divmod, 1, 0)

class Others(AsyncTestCase, backends=["trio", "uvloop"]):
    async def test(self):
        await anyio.to_thread.run_sync(int)

class Virtual(AsyncTestCase, virtual_time=True):
    async def test(self):
        await asyncio.sleep(100)

class Asgi(AsyncHTTPTestCase):
    def get_app(self):
        return app
    def test(self):
        assert self.fetch("/").text == "hello"

class Wsgi(Asgi):
    def get_app(self):
        return wsgi

def run(rounds):
    for _ in range(rounds):
        for cls in (Plain, Others, Virtual, Asgi, Wsgi):
            unittest.defaultTestLoader.loadTestsFromTestCase(cls).run(result)
        result.expectedFailures.clear()
        getattr(result, "collectedDurations", []).clear()
    assert result.wasSuccessful(), (result.errors + result.failures)[0][1]
    gc.collect()
    # Python keeps up to 4,096 names. The older function warns from 3.14.
    getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
    return {
        "tests": result.testsRun,
        "descriptors": len(os.listdir("/dev/fd")),
        "threads": len(sys._current_frames()),
        "blocks": sys.getallocatedblocks(),
    }

result = unittest.TestResult()
print(json.dumps([run(100), run(900)]))
"""


@pytest.mark.slow
def test_descriptors_threads_and_memory_stay_flat():
    done = python("-c", SCRIPT)
    assert done.returncode == 0, done.stdout
    early, late = json.loads(done.stdout)
    assert late["tests"] == 10_000
    assert late["descriptors"] <= early["descriptors"]
    assert late["threads"] <= early["threads"] + 3  # a pool's workers take a moment to end
    # Any one object kept by each test of one kind would add 900.
    assert late["blocks"] - early["blocks"] < 900
