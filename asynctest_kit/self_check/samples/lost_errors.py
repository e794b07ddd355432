"""Samples of lost errors and forgotten awaits."""

import asyncio
import contextlib
import gc
import sys
import threading
from collections.abc import AsyncIterator, Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import anyio

from asynctest_kit.self_check.samples.base import Sample, crash, crash_later, sample, work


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
        self.io_loop.add_callback(lambda: (ran.set(), crash()))  # type: ignore[func-returns-value]
        await ran.wait()


@sample(on="asyncio uvloop")
class _DroppedTask(Loses):
    """lost error: task that was dropped"""

    async def lose(self) -> None:
        await asyncio.wait([asyncio.create_task(crash_later())])


@sample(on="asyncio uvloop")
class _KeptTask(Sample):
    """lost error: task that is referenced"""

    async def test_broken(self) -> None:
        self.kept = asyncio.create_task(crash_later())
        await asyncio.wait([self.kept])
        self.ballast: list[list[None]] = [[] for _ in range(10_000)]  # this starts the collector

    async def test_sound(self) -> None:
        self.kept = asyncio.create_task(crash_later())
        asyncio.shield(self.kept).cancel()
        await asyncio.wait([self.kept])
        self.assertIsInstance(self.kept.exception(), KeyError)


@sample()
class _Thread(Loses):
    """lost error: thread"""

    async def lose(self) -> None:
        thread = threading.Thread(target=crash)
        thread.start()
        thread.join()


@sample()
class _Job(Loses):
    """lost error: executor's job"""

    async def lose(self) -> None:
        with ThreadPoolExecutor() as pool:
            pool.submit(crash)


@sample(on="asyncio uvloop")
class _LoopJob(Sample):
    """lost error: run_in_executor()"""

    async def test_broken(self) -> None:
        await asyncio.wait([asyncio.get_running_loop().run_in_executor(None, crash)])

    async def test_sound(self) -> None:
        with self.assertRaises(KeyError):
            await asyncio.get_running_loop().run_in_executor(None, crash)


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
        await self.leave_open(crash)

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
        task = asyncio.create_task(work())
        task.cancel()
        await task

    async def test_sound(self) -> None:
        with self.assertRaises(asyncio.CancelledError):
            await self.test_broken()


@sample("NeverAwaited", "work()")
class _DroppedCoroutine(Sample):
    """forgotten await: dropped"""

    async def test_broken(self) -> None:
        gc.collect(0)  # none must fall in the next line, and find it while it is referenced
        work()  # type: ignore[unused-coroutine]

    async def test_sound(self) -> None:
        await work()


@sample("NeverAwaited", "work()")
class _KeptCoroutine(Sample):
    """forgotten await: referenced"""

    older: Coroutine[None, None, None]

    def run(self, result: Any = None) -> Any:
        self.older = crash_later()  # from before the test, so not the test's to await
        with contextlib.closing(self.older):
            return super().run(result)

    async def test_broken(self) -> None:
        self.kept = work()

    async def test_sound(self) -> None:
        self.kept = [[] for _ in range(10_000)]
