"""Samples of deadlines, leaks and slow steps."""

import asyncio
import contextlib
import socket
import sys
import threading
import time

import anyio

from asynctest_kit import gen_test
from asynctest_kit.self_check.samples.base import Sample, sample

_SHORT = 0.25
_HOUR = 3600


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
