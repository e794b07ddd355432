"""Programs that are right: each asserts only what its libraries promise."""

import asyncio
import contextlib
import random
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import aiosqlite
import anyio
import httpx

from asynctest_kit import TestServer, cancellable
from tests.exploring.races import pause, together

ON_ASYNCIO, ON_ANY = [], []


@ON_ASYNCIO.append
async def callbacks_and_a_lock_keep_their_order():
    lock, order = asyncio.Lock(), []

    async def take(number):
        async with lock:
            await pause(1)
            order.append(number)

    await asyncio.gather(*map(take, range(4)))
    for number in range(4, 8):
        asyncio.get_running_loop().call_soon(order.append, number)
    await asyncio.sleep(0)
    assert order == list(range(8))


@ON_ASYNCIO.append
async def one_worker_keeps_its_order():
    order, loop = [], asyncio.get_running_loop()

    async def job(number):
        await loop.run_in_executor(pool, loop.call_soon_threadsafe, order.append, number)
        order.append(-number)

    with ThreadPoolExecutor(1) as pool:
        await asyncio.gather(*map(job, (1, 2, 3)))
    assert [each for each in order if each > 0] == [-each for each in order if each < 0]
    assert all(order.index(number) < order.index(-number) for number in (1, 2, 3))


@ON_ASYNCIO.append
async def streams():
    async def shout(reader, writer):
        writer.write((await reader.read()).upper())
        writer.close()

    async def ask(word):
        reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname())
        with contextlib.closing(writer):
            writer.write(word)
            writer.write_eof()
            return await reader.read()

    async with await asyncio.start_server(shout, "127.0.0.1") as server:
        assert await asyncio.gather(ask(b"a"), ask(b"b")) == [b"A", b"B"]


@ON_ASYNCIO.append
async def sqlite():
    async with aiosqlite.connect(":memory:") as db:
        await db.execute("create table t (n)")
        await asyncio.gather(*(db.execute("insert into t values (?)", [n]) for n in range(3)))
        assert await db.execute_fetchall("select n from t") == [(0,), (1,), (2,)]


@ON_ANY.append
async def a_generous_timeout_around_many_sleeps():
    with anyio.fail_after(1.5):
        for _ in range(10):
            await pause(50)


@ON_ANY.append
async def polling_without_sleeping():
    done = []

    async def finish():
        await pause(1)
        done.append(True)

    async def poll():
        while not done:
            await anyio.lowlevel.checkpoint()

    await together((poll,), (finish,))


@ON_ANY.append
async def sleeping_for_the_time_that_is_left():
    deadline = time.monotonic() + 0.03
    while (left := deadline - time.monotonic()) > 0:
        await anyio.sleep(left * random.random())


@ON_ANY.append
async def a_thread_that_calls_back():
    def work():
        return anyio.from_thread.run(anyio.sleep, 0.002) or threading.get_ident()

    assert await anyio.to_thread.run_sync(work) != threading.get_ident()


@ON_ANY.append
async def cancelled_work_that_tidies_up():
    lock = anyio.Lock()

    async def work():
        async with lock:
            await pause(2)
        return "done"

    async def ask():
        assert await cancellable(work(), "gave up") in ("done", "gave up")

    await together((ask,), (ask,), (ask,))
    assert not lock.locked()


@ON_ANY.append
async def httpx_with_a_live_server():
    def app(environ, start):
        start("200 OK", [])
        return [b"ok"]

    async def get():
        assert (await client.get(str(server.make_url("/")))).text == "ok"

    async with TestServer(app) as server, httpx.AsyncClient(verify=False) as client:
        await together((get,), (get,))
