"""Virtual time with real drivers: no jump past a query, no standstill for an idle connection."""

import asyncio
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import anyio
import asyncpg
import grpc
import psycopg
import redis
import redis.asyncio

from asynctest_kit import AsyncTestCase

HOUR = 3600
#: Longer than the clock waits for a server that it knows nothing about.
SLOW = 2.3
DSN = f"postgresql://postgres@127.0.0.1:{os.environ.get('PGPORT', '5432')}/postgres"


class Postgres(AsyncTestCase, virtual_time=True, timeout=60):
    async def queries_and_naps(self, execute):
        for seconds in [SLOW, 0.05, 0.05, *[0] * 10]:
            async with asyncio.timeout(30):
                await execute(f"select pg_sleep({seconds})")
            await asyncio.sleep(HOUR)

    async def test_psycopg(self):
        async with asyncio.timeout(30):
            db = await psycopg.AsyncConnection.connect(DSN)
        async with db:
            await self.queries_and_naps(db.execute)

    async def test_psycopg_with_a_notice_before_the_answer(self):
        async with asyncio.timeout(30), await psycopg.AsyncConnection.connect(DSN) as db:
            await db.execute("do $$ begin raise notice 'a'; perform pg_sleep(0.3); end $$")

    async def test_psycopg_on_a_thread(self):
        with psycopg.connect(DSN) as db:
            await self.queries_and_naps(lambda query: asyncio.to_thread(db.execute, query))

    async def test_psycopg_listening(self):
        async def first_notification():
            async for each in db.notifies():
                return each.payload

        async with await psycopg.AsyncConnection.connect(DSN, autocommit=True) as db:
            await db.execute("listen virtual_time")
            listening = asyncio.create_task(first_notification())
            await asyncio.sleep(120)
            async with await psycopg.AsyncConnection.connect(DSN, autocommit=True) as other:
                await other.execute("notify virtual_time, 'hello'")
            with self.clock.hold():
                self.assertEqual(await listening, "hello")

    async def test_psycopg_listening_on_a_thread(self):
        with psycopg.connect(DSN, autocommit=True) as db, psycopg.connect(DSN) as other:
            db.execute("listen on_a_thread")
            listening = asyncio.create_task(
                asyncio.to_thread(list, db.notifies(timeout=60, stop_after=1))
            )
            await asyncio.sleep(HOUR)
            other.execute("notify on_a_thread, 'hello'")
            other.commit()
            self.assertEqual([each.payload for each in await listening], ["hello"])

    async def test_an_asyncpg_pool_with_a_listener(self):
        async with asyncpg.create_pool(DSN, min_size=2, max_size=2) as pool, pool.acquire() as db:
            await db.add_listener("unused", print)
            await self.queries_and_naps(pool.execute)
            await db.remove_listener("unused", print)


class PostgresOnTrio(AsyncTestCase, virtual_time=True, timeout=60, backends=["trio"]):
    async def test_libpq(self):
        with psycopg.connect(DSN) as db:
            for seconds in (0.2, 0, 0.2):
                with anyio.fail_after(30):
                    db.pgconn.send_query(b"select pg_sleep(%f)" % seconds)
                    while db.pgconn.is_busy():
                        await anyio.wait_readable(db.pgconn.socket)
                        db.pgconn.consume_input()
                    while db.pgconn.get_result():
                        pass
                    await anyio.to_thread.run_sync(db.execute, f"select pg_sleep({seconds})")
                await anyio.sleep(HOUR)


class SharedConnection(AsyncTestCase, virtual_time="all", timeout=60, loop_scope="class"):
    @classmethod
    async def asyncSetUpClass(cls):
        cls.db = await psycopg.AsyncConnection.connect(DSN)

    @classmethod
    async def asyncTearDownClass(cls):
        await cls.db.close()

    async def test_one(self):
        await asyncio.sleep(HOUR)
        async with asyncio.timeout(30):
            await self.db.execute("select pg_sleep(0.2)")

    test_two = test_one


class Redis(AsyncTestCase, virtual_time=True, timeout=60):
    def setUp(self):
        self.address = {"host": "127.0.0.1", "port": int(os.environ.get("REDIS_PORT", "6379"))}

    async def test_a_slow_command_and_a_subscriber(self):
        async with redis.asyncio.Redis(**self.address) as client, client.pubsub() as channel:
            await channel.subscribe("virtual_time")
            await channel.get_message(timeout=30)
            async with asyncio.timeout(30):
                self.assertIsNone(await client.blpop(["virtual_time"], timeout=0.3))
            self.assertIsNone(await channel.get_message(timeout=HOUR))

    async def test_a_subscriber_on_a_thread(self):
        with redis.Redis(**self.address) as client:
            channel = client.pubsub()
            channel.subscribe(virtual_time=print)
            thread = channel.run_in_thread(sleep_time=0.05)
            try:
                await asyncio.sleep(HOUR)
            finally:
                thread.stop()
                thread.join()


def handlers(nap, naps):
    methods = {
        "Nap": grpc.unary_unary_rpc_method_handler(nap),
        "Naps": grpc.unary_stream_rpc_method_handler(naps),
    }
    return [grpc.method_handlers_generic_handler("test", methods)]


def start_blocking_server():
    def nap(request, context):
        time.sleep(float(request))
        return b"rested"

    def naps(request, context):
        yield from (nap(request, context) for _ in range(2))

    server = grpc.server(ThreadPoolExecutor(1), handlers(nap, naps))
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    return server, port


class Grpc(AsyncTestCase, virtual_time=True, timeout=60):
    async def calls_and_naps(self, port, pauses, patience=30):
        options = [("grpc.enable_http_proxy", 0)]
        async with grpc.aio.insecure_channel(f"127.0.0.1:{port}", options) as channel:
            for seconds in pauses:
                await asyncio.sleep(HOUR)
                async with asyncio.timeout(patience):
                    answer = await channel.unary_unary("/test/Nap")(b"%f" % seconds, timeout=30)
                self.assertEqual(answer, b"rested")
            async with asyncio.timeout(patience):
                stream = channel.unary_stream("/test/Naps")(b"0.2")
                self.assertEqual([each async for each in stream], [b"rested"] * 2)
            await asyncio.sleep(HOUR)

    async def test_a_server_on_the_loop(self):
        async def nap(request, context):
            await asyncio.sleep(float(request))
            return b"rested"

        async def naps(request, context):
            for _ in range(2):
                yield await nap(request, context)

        server = grpc.aio.server(handlers=handlers(nap, naps))
        port = server.add_insecure_port("127.0.0.1:0")
        await server.start()
        try:
            await self.calls_and_naps(port, [HOUR, *[0] * 30], patience=HOUR + 30)
        finally:
            await server.stop(None)

    async def test_a_server_on_threads(self):
        server, port = start_blocking_server()
        self.addCleanup(lambda: server.stop(None).wait())
        await self.calls_and_naps(port, [0.2, *[0] * 10])

    async def test_a_server_in_another_process(self):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen([sys.executable, __file__], **pipes) as process:
            self.clock.ignore(process)
            port = int(process.stdout.readline())
            await self.calls_and_naps(port, [SLOW, *[0] * 10])
            self.clock.ignore(("127.0.0.1", port))
            with self.assertRaises(TimeoutError):
                await self.calls_and_naps(port, [1])


class GrpcWithAllClocks(Grpc, virtual_time="all"):
    pass


if __name__ == "__main__":
    running, its_port = start_blocking_server()
    print(its_port, flush=True)
    sys.stdin.read()
    running.stop(None)
