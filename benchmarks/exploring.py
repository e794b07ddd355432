"""How many schedules a second the race finder runs, and whether its memory stays flat."""

import asyncio
import gc
import sys
import time
import unittest
from pathlib import Path
from statistics import median

import asynctest_kit as kit
from asynctest_kit import tally

_TARGET = 2000


async def _two_deposits(self: unittest.TestCase) -> None:
    lock, account = asyncio.Lock(), [0]

    async def deposit() -> None:
        async with lock:
            balance = account[0]
            await asyncio.sleep(0.002)
            account[0] = balance + 1

    await asyncio.gather(deposit(), deposit())
    self.assertEqual(account, [2])


def _rate(schedules: int, blocks: list[int] | None = None) -> float:
    class Case(kit.AsyncTestCase, explore=schedules):
        test = _two_deposits

        def tearDown(self) -> None:
            if blocks is not None and tally.counts["schedules"] in (1000, schedules - 1):
                gc.collect()
                blocks.append(sys.getallocatedblocks())

    began = time.perf_counter()
    Case("test").debug()
    return tally.take()["schedules"] / (time.perf_counter() - began)


def measure(folder: Path) -> None:
    """Print the rate for a test with two tasks, a lock and two sleeps."""
    rate = median(_rate(1000) for _ in range(11))
    met = "met" if rate >= _TARGET else "MISSED"
    print(f"explore: {rate:,.0f} schedules a second (target {_TARGET:,}: {met})")
    blocks: list[int] = []
    _rate(20_000, blocks)
    print(f"  memory blocks after 1,000 and 20,000 schedules: {blocks[0]:,} and {blocks[1]:,}")
