"""Real drivers reconnect through a relay, and aiodns finds the fake hosts."""

import asyncio
import os
import uuid

import aiodns
import aiohttp
import asyncpg
import psycopg
import pytest
import redis.asyncio
import redis.asyncio.retry
import redis.backoff

from asynctest_kit import AsyncTestCase
from tests.network.support import ANSWER, App
from tests.network.tripwire import tripwire

POSTGRES = ("127.0.0.1", int(os.environ.get("PGPORT", "5432")))
REDIS = ("127.0.0.1", int(os.environ.get("REDIS_PORT", "6379")))
DSN = "postgresql://postgres@db.test:5432/postgres"
LOST = (OSError, asyncpg.PostgresConnectionError, asyncpg.InterfaceError)


class Guarded(AsyncTestCase, timeout=30, check_leaks=True):
    def setUp(self):
        escaped = self.enterContext(tripwire(self.patches))
        self.addCleanup(self.assertEqual, escaped, [])

    def run(self, result=None):
        # It must lie underneath the network's patches, so it has to outlast them.
        with pytest.MonkeyPatch.context() as self.patches:
            return super().run(result)


class Drivers:
    async def test_an_asyncpg_pool_reconnects(self):
        db = await self.network.relay("db.test:5432", to=POSTGRES)
        async with asyncpg.create_pool(DSN, min_size=0, max_size=1) as pool:
            seen = {await pool.fetchval("select pg_backend_pid()")}
            faults = "reset", "lose_response", "truncate", "refuse", "dns", "down"
            for fault in faults:
                db.down() if fault == "down" else db.fail(fault)
                await asyncio.sleep(0.01)  # the pool sees that a connection has closed
                with self.assertRaises(LOST, msg=fault):
                    await pool.fetchval("select pg_backend_pid()")
                db.up()
                seen.add(await pool.fetchval("select pg_backend_pid()"))
        self.assertEqual(len(seen), 1 + len(faults))

    async def test_a_lost_response_hides_a_commit_and_a_reset_does_not(self):
        db = await self.network.relay("db.test:5432", to=POSTGRES)
        direct = await asyncpg.connect(DSN, host=POSTGRES[0], port=POSTGRES[1])
        self.addAsyncCleanup(direct.close)
        table = f"t{uuid.uuid4().hex}"
        await direct.execute(f"create table {table} (fault text)")
        self.addAsyncCleanup(direct.execute, f"drop table {table}")
        for fault in "reset", "lose_response":
            connection = await asyncpg.connect(DSN)
            db.fail(fault)
            with self.assertRaises(LOST):
                await connection.execute(f"insert into {table} values ('{fault}')")
        rows = await direct.fetch(f"select fault from {table}")
        self.assertEqual([row[0] for row in rows], ["lose_response"])

    async def test_libpq_uses_the_real_address(self):
        db = await self.network.relay("db.test:5432", to=POSTGRES)
        dsn = "postgresql://postgres@{}:{}/postgres".format(*db.address)
        async with await psycopg.AsyncConnection.connect(dsn) as connection:
            await connection.execute("select 1")
            db.down()
            with self.assertRaises(psycopg.OperationalError):
                await connection.execute("select 1")
        with self.assertRaisesRegex(psycopg.OperationalError, "refused"):
            await psycopg.AsyncConnection.connect(dsn)
        db.up()
        async with await psycopg.AsyncConnection.connect(dsn) as connection:
            self.assertEqual(await (await connection.execute("select 2")).fetchone(), (2,))

    async def test_redis_reconnects_and_its_retry_counts_twice(self):
        cache = await self.network.relay("cache.test:6379", to=REDIS)
        retry = redis.asyncio.retry.Retry(redis.backoff.NoBackoff(), 3)
        key = uuid.uuid4().hex
        async with redis.asyncio.Redis(host="cache.test", retry=retry) as client:
            self.assertEqual(await client.incr(key), 1)
            for count, fault in enumerate(["reset", "refuse", "dns"], 2):
                cache.fail(fault, times=2)
                self.assertEqual(await client.incr(key), count)
            cache.fail("lose_response")
            self.assertEqual(await client.incr(key), 6)
            cache.down()
            with self.assertRaises(redis.ConnectionError):
                await client.ping()
            cache.up()
            self.assertEqual(await client.delete(key), 1)


class OnRealTime(Drivers, Guarded, backends=("asyncio", "uvloop")):
    def test_a_blocking_redis_client_in_a_sync_test(self):
        cache = self.network.relay("cache.test:6379", to=REDIS)
        retry = redis.retry.Retry(redis.backoff.NoBackoff(), 1)
        with redis.Redis(host="cache.test", retry=retry) as client:
            self.assertTrue(client.ping())
            cache.fail("truncate")
            self.assertTrue(client.ping())


class OnVirtualTime(Drivers, Guarded, virtual_time=True):
    async def test_a_query_that_hangs_times_out_at_once(self):
        db = await self.network.relay("db.test:5432", to=POSTGRES)
        connection = await asyncpg.connect(DSN)
        self.addCleanup(connection.terminate)
        db.latency = 10
        self.assertEqual(await connection.execute("select 1"), "SELECT 1")
        self.assertAlmostEqual(self.clock.time(), 20, delta=3)
        db.fail("hang")
        with self.assertRaises(TimeoutError):
            await connection.execute("select 1", timeout=600)


class WithAiodns(Guarded, backends=("asyncio", "uvloop"), check_leaks=False):
    async def test_aiohttp(self):
        pay = await self.network.serve("https://pay.test", App())
        pay.fail("dns")
        connector = aiohttp.TCPConnector(resolver=aiohttp.AsyncResolver())
        async with aiohttp.ClientSession(connector=connector) as session:
            for url in "https://pay.test", "https://unserved.test":
                with self.assertRaises(aiohttp.ClientConnectorDNSError):
                    await session.get(url)
            self.assertEqual(await (await session.get("https://pay.test")).read(), ANSWER)

    async def test_other_queries_find_nothing(self):
        self.network  # noqa: B018
        async with aiodns.DNSResolver() as resolver:
            with self.assertRaises(aiodns.error.DNSError):
                await resolver.query_dns("unserved.test", "MX")
