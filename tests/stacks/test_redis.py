"""A small job queue on redis.asyncio."""

import asyncio
import contextlib
import os
import uuid

import redis.asyncio as redis
from fastapi import FastAPI

from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase
from tests.inner import run

URL = f"redis://127.0.0.1:{os.environ['REDIS_PORT']}"
CLIENT = redis.from_url(URL, decode_responses=True)  # made at import, as apps do


def make_app(client, queue):
    async def work():
        while True:
            _, job = await client.blpop([queue])
            await client.publish(queue, 12 // int(job))

    @contextlib.asynccontextmanager
    async def lifespan(app):
        worker = asyncio.create_task(work())
        yield
        worker.cancel()

    app = FastAPI(lifespan=lifespan)

    @app.post("/jobs/{number}")
    async def add(number: int):
        await client.rpush(queue, number)

    return app


@contextlib.asynccontextmanager
async def shared_client():
    async with CLIENT:
        yield CLIENT


class Jobs(AsyncHTTPTestCase, loop_scope="session", check_leaks=True):
    async def get_app(self):
        self.redis, self.queue = await self.enterSharedContext(shared_client), uuid.uuid4().hex
        return make_app(self.redis, self.queue)

    async def test_the_lifespans_worker_answers(self):
        async with self.redis.pubsub(ignore_subscribe_messages=True) as results:
            await results.subscribe(self.queue)
            await results.get_message(timeout=None)  # the subscription is in force
            await self.http_client.post("/jobs/4")
            self.assertEqual((await anext(results.listen()))["data"], "3")

    async def test_the_shared_pool_may_grow(self):
        counts = await asyncio.gather(*(self.redis.incr(f"{self.queue}:n") for _ in range(10)))
        self.assertEqual(sorted(counts), list(range(1, 11)))


class JobsInMemory(Jobs, transport="memory"):
    pass


class Locks(AsyncTestCase, virtual_time=True, check_leaks=True):
    async def test_waiting_an_hour_for_a_lock_takes_no_time(self):
        client, name = await self.enterAsyncContext(redis.from_url(URL)), uuid.uuid4().hex
        async with client.lock(name):
            began = self.io_loop.time()
            self.assertFalse(await client.lock(name, sleep=600).acquire(blocking_timeout=3600))
        self.assertAlmostEqual(self.io_loop.time() - began, 3300, delta=301)


def test_a_worker_that_crashes_fails_the_test():
    class Case(AsyncHTTPTestCase, timeout=1):
        async def get_app(self):
            self.redis, self.queue = await self.enterAsyncContext(redis.from_url(URL)), "crash"
            return make_app(self.redis, self.queue)

        async def test_it(self):
            await self.http_client.post("/jobs/0")
            await asyncio.Event().wait()

    run(Case).check("fail", "timed out", "ZeroDivisionError")


def test_a_client_that_is_never_closed_is_a_leak():
    class Case(AsyncTestCase, check_leaks=True):
        async def test_it(self):
            self.redis = redis.from_url(URL)
            await self.redis.ping()

    run(Case).check("fail", "left behind", os.environ["REDIS_PORT"])
