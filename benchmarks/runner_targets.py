"""Measure the runner against its targets.

Each figure is the median of rounds that alternate between the two things compared.
"""

import os
import re
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from benchmarks.measure import ratio

RUNNER = [sys.executable, "-m", "kit.testing"]
ENV = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}

WEB_TEST = """
import aiohttp, fastapi, app
from kit.testing import AsyncTestCase

class Web(AsyncTestCase):
    async def test_app(self):
        self.assertTrue(app.app.routes)
"""
WEB_APP = """
import fastapi
app = fastapi.FastAPI(version="{}")

@app.get("/")
def home(page: int = 1):
    return page
"""
ONE_TEST = """
import asyncio
from {}.testing import AsyncTestCase, gen_test

class One(AsyncTestCase):
    @gen_test
    async def test_it(self):
        await asyncio.sleep(0)
"""
CPU_SUITE = """
import unittest

class Work(unittest.TestCase):
    pass

for n in range(60):
    setattr(Work, f"test_{{n}}", lambda self: self.assertTrue(sum(i * i for i in range({}))))
"""
MANY_TESTS = """
import asyncio, atexit, resource, sys
from kit.testing import AsyncTestCase

async def test(self):
    self.ballast = bytearray(10_000)
    await asyncio.sleep(0)

for n in range({} // 100):
    globals()[f"C{{n}}"] = type(f"C{{n}}", (AsyncTestCase,), {{
        "__module__": __name__, **{{f"test_{{i}}": test for i in range(100)}}
    }})

@atexit.register
def print_peak_kilobytes():
    if sys.platform == "linux":  # there ru_maxrss starts from the parent's
        print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
    else:
        print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
"""


def run(command: list[str], folder: Path) -> subprocess.CompletedProcess[str]:
    return subprocess.run(command, cwd=folder, env=ENV, capture_output=True, text=True, check=True)


def timed(command: list[str], folder: Path) -> float:
    began = time.perf_counter()
    run(command, folder)
    return time.perf_counter() - began


def in_turns(rounds: int, *measures: Callable[[], float]) -> list[tuple[float, ...]]:
    """Return the samples of each measure, taken in alternating rounds."""
    return list(zip(*([measure() for measure in measures] for _ in range(rounds)), strict=True))


def autoreload(folder: Path) -> None:
    (folder / "test_web.py").write_text(WEB_TEST)
    (folder / "app.py").write_text(WEB_APP.format(0))
    with subprocess.Popen(
        [*RUNNER, "--autoreload"],
        cwd=folder,
        env=ENV,
        stdin=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as watcher:

        def read_until(start: str) -> None:
            for line in watcher.stderr or ():
                if line.startswith(start):
                    return
                if line.startswith(("FAILED", "Waiting")):
                    break
            raise RuntimeError(f"The watcher did not print {start!r}.")

        def save_to_result() -> float:
            began = time.perf_counter()
            (folder / "app.py").write_text(WEB_APP.format(began))
            read_until("OK")
            seconds = time.perf_counter() - began
            read_until("Waiting")
            return seconds

        try:
            read_until("Waiting")
            save_to_result()  # this one waits for the imports to be warmed
            warm, cold = in_turns(11, save_to_result, lambda: timed(RUNNER, folder))
        finally:
            watcher.terminate()
    print(
        f"autoreload: {median(warm):.3f} s from save to result, {median(cold):.3f} s cold", end=""
    )
    print(f"; ratio {ratio(warm, cold):.2f} (target: at most 0.33)")


def parallel(folder: Path) -> None:
    began = time.process_time()
    sum(i * i for i in range(5_000_000))
    steps = int(5_000_000 / (time.process_time() - began) * 0.1)  # 0.1 s for each test
    for half in "ab":
        (folder / f"test_{half}.py").write_text(CPU_SUITE.format(steps))

    def halves_at_once() -> float:
        """The best that this machine allows: two processes that share nothing."""
        with ThreadPoolExecutor() as pool:
            return max(pool.map(lambda half: timed([*RUNNER, f"test_{half}"], folder), "ab"))

    one, two, best = in_turns(
        7, lambda: timed(RUNNER, folder), lambda: timed([*RUNNER, "-j2"], folder), halves_at_once
    )
    print(f"parallel: {median(one):.2f} s serial, {median(two):.2f} s with -j2", end="")
    print(f"; {ratio(one, two):.2f} times as fast (target: at least 1.8", end="")
    print(f"; two halves: {ratio(one, best):.2f})")


def startup(folder: Path) -> None:
    for name in ("kit", "tornado"):
        (folder / f"test_{name}.py").write_text(ONE_TEST.format(name))
    ours, theirs = in_turns(
        81,
        lambda: timed([*RUNNER, "test_kit"], folder),
        lambda: timed([sys.executable, "-m", "tornado.testing", "test_tornado"], folder),
    )
    print(
        f"startup: {median(ours) * 1000:.0f} ms, tornado.testing {median(theirs) * 1000:.0f} ms",
        end="",
    )
    print(f"; ratio {ratio(ours, theirs):.2f} (target: at most 0.9)")


def scale(folder: Path) -> None:
    for count in (1_000, 10_000, 100_000):
        (folder / f"test_{count}.py").write_text(MANY_TESTS.format(count))
        done = run([*RUNNER, f"test_{count}"], folder)
        seconds = float(re.findall(rf"Ran {count} tests in ([\d.]+)s", done.stderr)[0])
        megabytes = int(done.stdout) / 1024
        print(
            f"scale: {count} tests, {seconds / count * 1000:.3f} ms each, peak {megabytes:.0f} MB"
        )


BENCHMARKS = {each.__name__: each for each in (autoreload, parallel, startup, scale)}
