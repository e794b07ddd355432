"""A broken test and a sound one for each of the kit's checks.

A class's docstring is its row in the table. `test_broken` must fail with a report that holds each
of `signs`, and `test_sound` must pass. Neither may depend on the speed of the machine.
"""

import asyncio
import contextlib
import contextvars
import queue
import socket
import sys
import threading
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import anyio

from asynctest_kit import AsyncHTTPTestCase, AsyncTestCase, gen_test

#: In the order of the table.
SAMPLES: list[type["Sample"]] = []

_SHORT = 0.25
_HOUR = 3600


class Sample(AsyncTestCase, timeout=10):
    """The base of the samples."""

    signs: tuple[str, ...] = ("KeyError: 'planted'",)
    runs_on: tuple[str, ...] = ("asyncio", "uvloop", "trio")
    kept: Any


def sample(*signs: str, on: str = "") -> Callable[[type[Sample]], type[Sample]]:
    """Add a class to the table."""

    def add(cls: type[Sample]) -> type[Sample]:
        cls.signs, cls.runs_on = signs or cls.signs, tuple(on.split()) or cls.runs_on
        SAMPLES.append(cls)
        return cls

    return add


def _crash() -> None:
    raise KeyError("planted")


async def _crash_later() -> None:
    _crash()


async def _work() -> None:
    await anyio.sleep(0)


class Loses(Sample):
    """A sample whose two tests both call `lose`. The sound one expects the error."""

    async def lose(self) -> None:
        raise NotImplementedError

    async def test_broken(self) -> None:
        await self.lose()

    async def test_sound(self) -> None:
        with self.expect_background_error(KeyError):
            await self.lose()


@sample()
class _Callback(Loses):
    """lost error: callback"""

    async def lose(self) -> None:
        ran = anyio.Event()
        self.io_loop.add_callback(lambda: (ran.set(), _crash()))  # type: ignore[func-returns-value]
        await ran.wait()


@sample(on="asyncio uvloop")
class _DroppedTask(Loses):
    """lost error: task that was dropped"""

    async def lose(self) -> None:
        await asyncio.wait([asyncio.create_task(_crash_later())])


@sample(on="asyncio uvloop")
class _KeptTask(Sample):
    """lost error: task that is referenced"""

    async def test_broken(self) -> None:
        self.kept = asyncio.create_task(_crash_later())
        await asyncio.wait([self.kept])
        self.ballast: list[list[None]] = [[] for _ in range(10_000)]  # this starts the collector

    async def test_sound(self) -> None:
        self.kept = asyncio.create_task(_crash_later())
        asyncio.shield(self.kept).cancel()
        await asyncio.wait([self.kept])
        self.assertIsInstance(self.kept.exception(), KeyError)


@sample()
class _Thread(Loses):
    """lost error: thread"""

    async def lose(self) -> None:
        thread = threading.Thread(target=_crash)
        thread.start()
        thread.join()


@sample()
class _Job(Loses):
    """lost error: executor's job"""

    async def lose(self) -> None:
        with ThreadPoolExecutor() as pool:
            pool.submit(_crash)


@sample()
class _Generator(Sample):
    """lost error: async generator"""

    async def leave_open(self, at_close: Callable[[], None]) -> None:
        async def numbers() -> AsyncIterator[int]:
            try:
                yield 1
            finally:
                at_close()

        self.kept = numbers()
        await anext(self.kept)

    async def test_broken(self) -> None:
        await self.leave_open(_crash)

    async def test_sound(self) -> None:
        await self.leave_open(lambda: None)


@sample("LostError", "SystemExit", on="asyncio uvloop")
class _Exit(Sample):
    """lost error: sys.exit()"""

    async def test_broken(self) -> None:
        asyncio.get_running_loop().call_soon(sys.exit)
        await asyncio.sleep(0.05)

    async def test_sound(self) -> None:
        with self.expect_background_error(SystemExit):
            await self.test_broken()


@sample("CutShort", on="asyncio uvloop")
class _Cancelled(Sample):
    """test that was cancelled"""

    async def test_broken(self) -> None:
        task = asyncio.create_task(_work())
        task.cancel()
        await task

    async def test_sound(self) -> None:
        with self.assertRaises(asyncio.CancelledError):
            await self.test_broken()


@sample("NeverAwaited", "_work()")
class _DroppedCoroutine(Sample):
    """forgotten await: dropped"""

    async def test_broken(self) -> None:
        _work()  # type: ignore[unused-coroutine]

    async def test_sound(self) -> None:
        await _work()


@sample("NeverAwaited", "_work()")
class _KeptCoroutine(Sample):
    """forgotten await: referenced"""

    older: Coroutine[None, None, None]

    def run(self, result: Any = None) -> Any:
        self.older = _crash_later()  # from before the test, so not the test's to await
        with contextlib.closing(self.older):
            return super().run(result)

    async def test_broken(self) -> None:
        self.kept = _work()

    async def test_sound(self) -> None:
        self.kept = [[] for _ in range(10_000)]


class Overruns(Sample):
    """A sample whose broken test has a short deadline."""

    async def overrun(self) -> None:
        raise NotImplementedError

    @gen_test(timeout=_SHORT)
    async def test_broken(self) -> None:
        await self.overrun()

    async def test_sound(self) -> None:
        await anyio.sleep(0.01)


@sample("DeadlineExceeded", "await anyio.sleep_forever()")
class _Wait(Overruns):
    """deadline: wait"""

    async def overrun(self) -> None:
        await anyio.sleep_forever()


@sample("DeadlineExceeded", "_Spin.overrun")
class _Spin(Overruns):
    """deadline: loop blocked by Python code"""

    async def overrun(self) -> None:
        while True:
            sum(range(100))


@sample("DeadlineExceeded", "time.sleep(")
class _SystemCall(Overruns):
    """deadline: loop blocked by a system call"""

    async def overrun(self) -> None:
        # Without signals the test fails only when the call returns, and the kit warns of that.
        time.sleep(1 if sys.platform == "win32" else _HOUR)


@sample("DeadlineExceeded", "abandoned")
class _Stubborn(Overruns):
    """abandoning a test that won't stop"""

    async def overrun(self) -> None:
        while True:
            with anyio.CancelScope(shield=True), contextlib.suppress(asyncio.CancelledError):
                await anyio.sleep_forever()


@sample("LeftBehind", "the task", "the thread 'left'", "the socket")
class _Leaks(Sample, check_leaks=True):
    """check_leaks: task, thread and socket"""

    def start(self) -> None:
        self.release, self.socket = threading.Event(), socket.socket()
        self.thread = threading.Thread(target=self.release.wait, name="left")
        self.thread.start()

    def end(self) -> None:
        self.release.set()
        self.thread.join()
        self.socket.close()

    async def test_broken(self) -> None:
        self.start()
        self.addClassCleanup(self.end)
        self.io_loop.add_callback(anyio.sleep_forever)
        await anyio.wait_all_tasks_blocked()

    async def test_sound(self) -> None:
        self.start()
        self.end()


@sample("LoopBlocked", "test_broken")
class _SlowStep(Sample, max_block=0.5):
    """max_block"""

    async def test_broken(self) -> None:
        time.sleep(0.6)

    async def test_sound(self) -> None:
        await anyio.sleep(0.01)


@sample(on="asyncio trio")
class _VirtualTime(Sample, virtual_time=True):
    """virtual time"""

    async def test_broken(self) -> None:
        self.io_loop.call_later(_HOUR, _crash)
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
        self.group.start_soon(_crash_later)
        await anyio.wait_all_tasks_blocked()

    async def test_sound(self) -> None:
        self.group.start_soon(_work)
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
            _crash()
        await send({"type": "http.response.start", "status": 204})
        await send({"type": "http.response.body"})
        if scope["path"] == "/crash-afterwards":
            _crash()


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
