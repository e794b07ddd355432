"""Samples of virtual time, shared loops, exploring and HTTP."""

import contextlib
import contextvars
import queue
import threading
import time
from typing import Any

import anyio

from asynctest_kit import AsyncHTTPTestCase
from asynctest_kit.self_check.samples.base import Sample, crash, crash_later, sample, work

_HOUR = 3600


@sample(on="asyncio trio")
class _VirtualTime(Sample, virtual_time=True):
    """virtual time"""

    async def test_broken(self) -> None:
        self.io_loop.call_later(_HOUR, crash)
        await anyio.sleep(2 * _HOUR)

    async def test_sound(self) -> None:
        jobs: queue.SimpleQueue[None] = queue.SimpleQueue()
        threading.Thread(target=lambda: jobs.get()).start()
        self.addCleanup(jobs.put, None)
        await anyio.sleep(_HOUR)  # the clock must jump past a thread that waits
        with anyio.fail_after(60):  # and not past one at work
            await anyio.to_thread.run_sync(time.sleep, 0.05)


@sample("has expired", on="asyncio trio")
class _AllClocks(Sample, virtual_time="all"):
    """virtual time: all clocks"""

    async def use_lease_after(self, seconds: float) -> None:
        steady, wall = time.monotonic(), time.time()
        await anyio.sleep(seconds)
        passed = min(time.monotonic() - steady, time.time() - wall)
        self.assertLess(passed, _HOUR, "The lease has expired.")

    async def test_broken(self) -> None:
        await self.use_lease_after(_HOUR + 1)

    async def test_sound(self) -> None:
        await self.use_lease_after(_HOUR - 1)


@sample()
class _SharedLoop(Sample, loop_scope="class"):
    """shared loop: crash in its task group"""

    group: Any
    variable = contextvars.ContextVar[str]("variable")

    @classmethod
    async def asyncSetUpClass(cls) -> None:
        cls.variable.set("shared")
        cls.group = await anyio.create_task_group().__aenter__()

    @classmethod
    async def asyncTearDownClass(cls) -> None:
        # So only the test that caused the crash can report it.
        with contextlib.suppress(ExceptionGroup):
            await cls.group.__aexit__(None, None, None)

    async def test_broken(self) -> None:
        self.group.start_soon(crash_later)
        await anyio.wait_all_tasks_blocked()

    async def test_sound(self) -> None:
        self.group.start_soon(work)
        self.assertEqual(self.variable.get(), "shared")


@sample("ASYNC_TEST_SCHEDULE=", on="asyncio trio")
class _Race(Sample, explore=40):
    """exploring"""

    async def deposit_twice(self, lock: Any) -> None:
        balance = 0

        async def deposit(delay: float) -> None:
            nonlocal balance
            await anyio.sleep(delay)
            async with lock:
                seen = balance
                await anyio.sleep(0.01)
                balance = seen + 1

        async with anyio.create_task_group() as group:
            group.start_soon(deposit, 0.001)
            group.start_soon(deposit, 0.015)
        self.assertEqual(balance, 2)

    async def test_broken(self) -> None:
        await self.deposit_twice(contextlib.nullcontext())

    async def test_sound(self) -> None:
        await self.deposit_twice(anyio.Lock())


async def _app(scope: dict[str, Any], receive: Any, send: Any) -> None:
    if scope["type"] == "http":
        if scope["path"] == "/crash":
            crash()
        await send({"type": "http.response.start", "status": 204})
        await send({"type": "http.response.body"})
        if scope["path"] == "/crash-afterwards":
            crash()


@sample()
class _LiveApp(Sample, AsyncHTTPTestCase):
    """app's error: live server"""

    def get_app(self) -> Any:
        return _app

    def test_broken(self) -> None:
        self.fetch("/crash-afterwards")

    def test_sound(self) -> None:
        self.assertEqual(self.fetch("/").status_code, 204)
        self.assertIsInstance(self.fetch("/crash").app_error, KeyError)


@sample()
class _AppInMemory(_LiveApp, transport="memory"):
    """app's error: in memory"""
