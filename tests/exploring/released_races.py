"""Races that libraries have shipped, from their changelogs. `.ci/check-released-races` runs this.

Each class must fail on the first of its `releases`, and pass on the second.
"""

import asyncio
import contextlib

from asynctest_kit import AsyncTestCase, cancellable


async def within(seconds, work):
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await cancellable(work)


class TwoWritersAtOnce(AsyncTestCase):
    releases = "aiorwlock==1.1.0", "aiorwlock==1.2.0"

    async def test(self):
        from aiorwlock import RWLock

        lock, writing = RWLock(), []

        async def write(after):
            await asyncio.sleep(after)
            async with lock.writer_lock:
                writing.append(after)
                await asyncio.sleep(0.005)
                self.assertEqual(writing, [after])
                writing.clear()

        await asyncio.gather(write(0.001), write(0.002), write(0.03))


class ACancelledWaiterBreaksTheCount(AsyncTestCase):
    releases = "aiorwlock==1.5.0", "aiorwlock==1.5.1"

    async def test(self):
        from aiorwlock import RWLock

        lock = RWLock()

        async def write():
            async with lock.writer_lock:
                await asyncio.sleep(0.005)

        async def read():
            await asyncio.sleep(0.001)
            async with lock.reader_lock:
                await asyncio.sleep(0.002)

        await asyncio.gather(write(), within(0.05, read()))
        await write()


class ANotificationIsLost(AsyncTestCase):
    releases = "anyio==4.12.1", "anyio==4.13.0"

    async def test(self):
        import anyio

        condition, jobs = anyio.Condition(), []

        async def take():
            async with condition:
                while not jobs:
                    await condition.wait()
                jobs.pop()

        async def take_unless_late():
            with anyio.move_on_after(0.04):
                await take()

        async with anyio.create_task_group() as group:
            group.start_soon(take_unless_late)
            await anyio.sleep(0.001)
            group.start_soon(take)
            await anyio.sleep(0.01)
            async with condition:
                jobs.append("job")
                condition.notify()
            await anyio.sleep(1)
            self.assertEqual(jobs, [])
            group.cancel_scope.cancel()


class ACancelledWaiterStrandsTheNext(AsyncTestCase):
    releases = "anyio==4.13.0", "anyio==4.14.0"

    async def test(self):
        import anyio

        slot = anyio.Semaphore(1)

        async def use(times):
            for _ in range(times):
                async with slot:
                    await asyncio.sleep(0.004)

        await asyncio.gather(use(2), within(0.05, use(1)))
