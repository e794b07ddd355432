"""virtual_time="all": the clocks that libraries read follow the loop's."""

import asyncio
import dataclasses
import pickle
import queue
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import Future, wait
from datetime import UTC, date, datetime, timedelta
from time import monotonic, perf_counter_ns
from unittest import mock

import anyio
import cachetools
import freezegun
import pytest
import tenacity
import time_machine

from asynctest_kit import AsyncHTTPSTestCase, AsyncTestCase
from asynctest_kit.introspection.real_time import now, wall_time
from tests.inner import python, run

HOUR = 3600


@dataclasses.dataclass
class Row:
    made: datetime = dataclasses.field(default_factory=datetime.now)


def bound_early(clock=time.time):
    return clock()


READERS = {
    "monotonic": lambda: time.monotonic(),
    "monotonic_ns": lambda: time.monotonic_ns() / 1e9,
    "perf_counter": lambda: time.perf_counter(),
    "time": lambda: time.time(),
    "time_ns": lambda: time.time_ns() / 1e9,
    "datetime.now": lambda: datetime.now(UTC).timestamp(),
    "an imported name": monotonic,
    "an imported _ns name": lambda: perf_counter_ns() / 1e9,
    "a default argument": bound_early,
    "a default factory": lambda: Row().made.timestamp(),
}


def read_all():
    return {name: read() for name, read in READERS.items()}


@pytest.fixture
def everything(virtual):
    return lambda body, **options: virtual(body, "all", **options)


def test_every_clock_follows_and_is_real_again_after(everything):
    async def body(self):
        before, today = read_all(), date.today()
        await anyio.sleep(48 * HOUR)
        for name, reading in read_all().items():
            assert reading - before[name] == pytest.approx(48 * HOUR, abs=1e-5), name
        assert date.today() > today
        captured.extend([time.monotonic, time.time, datetime.now])

    captured, before, began = [], read_all(), now()
    everything(body).check("pass")
    for name, reading in read_all().items():
        assert 0 < reading - before[name] < now() - began + 1, name
    assert captured[0]() == pytest.approx(now(), abs=10)
    assert captured[1]() == pytest.approx(wall_time(), abs=10)
    assert captured[2]().timestamp() == pytest.approx(wall_time(), abs=10)


def test_true_leaves_them_real(virtual):
    async def body(self):
        began = time.monotonic(), time.time()
        await anyio.sleep(HOUR)
        assert time.monotonic() - began[0] < 60
        assert time.time() - began[1] < 60

    virtual(body).check("pass")


def test_a_sleep_is_never_measured_as_shorter(everything):
    async def body(self):
        for seconds in (HOUR, 0.1, 0.3, 1, 0.001, 0.7) * 5:
            began, at = monotonic(), datetime.now(UTC)
            await anyio.sleep(seconds)
            assert seconds <= monotonic() - began < seconds + 1e-7
            assert datetime.now(UTC) - at == timedelta(seconds=seconds)

    everything(body).check("pass")


def test_tenacity_and_cachetools(everything):
    cache = cachetools.TTLCache(10, ttl=600)

    @tenacity.retry(stop=tenacity.stop_after_delay(HOUR), wait=tenacity.wait_fixed(60))
    async def refused():
        raise ConnectionError

    async def body(self):
        cache["key"] = 1
        await anyio.sleep(599)
        assert "key" in cache
        await anyio.sleep(1)
        assert "key" not in cache
        with self.assertRaises(tenacity.RetryError) as caught:
            await refused()
        assert caught.exception.last_attempt.attempt_number == 61

    everything(body).check("pass")


def test_the_next_test_goes_on_from_there_but_has_todays_date(everything):
    async def body(self):
        assert time.time() == pytest.approx(wall_time(), abs=60)
        readings.append(monotonic())
        await anyio.sleep(HOUR)
        readings.append(monotonic())

    readings = []
    everything(body).check("pass")
    everything(body).check("pass")
    assert readings == sorted(readings)


def test_on_a_shared_loop_the_date_goes_on_too():
    class Case(AsyncTestCase, virtual_time="all", loop_scope="class"):
        async def test_one(self):
            readings.append(time.time())
            await asyncio.sleep(HOUR)

        test_two = test_one

    readings = []
    run(Case).check("pass pass")
    assert readings[1] - readings[0] == pytest.approx(HOUR, abs=1)


def test_a_worker_sees_the_tests_time_and_an_older_thread_the_real_one(everything):
    def older():
        while not asked.wait(0.005):
            pass
        answer.set_result(time.time())

    async def body(self):
        await anyio.sleep(HOUR)
        assert await anyio.to_thread.run_sync(bound_early) == pytest.approx(time.time(), abs=60)
        asked.set()
        assert answer.result(30) == pytest.approx(wall_time(), abs=60)

    asked, answer = threading.Event(), Future()
    threading.Thread(target=older, daemon=True).start()
    everything(body).check("pass")


def until_a_deadline():
    deadline = monotonic() + 0.05
    while monotonic() < deadline:
        time.sleep(0.01)


def timed_waits():
    began = now()
    with pytest.raises(queue.Empty):
        queue.Queue().get(timeout=0.02)
    assert not threading.Semaphore(0).acquire(timeout=0.02)
    assert wait([Future()], timeout=0.02).not_done
    with pytest.raises(subprocess.TimeoutExpired):
        subprocess.run([sys.executable, "-c", "import time; time.sleep(60)"], timeout=0.02)
    assert now() - began >= 0.08


@pytest.mark.parametrize("blocking", [until_a_deadline, timed_waits])
def test_blocking_waits_end_on_any_thread(everything, blocking):
    async def body(self):
        blocking()
        await anyio.to_thread.run_sync(blocking)

    everything(body).check("pass")


def test_a_jump_does_not_cut_a_threads_timed_wait_short(everything):
    def wait_for_it():
        with condition:
            results.append(condition.wait_for(lambda: wakes.append(0) or len(wakes) > 2, 60))

    async def body(self):
        thread = threading.Thread(target=wait_for_it)
        thread.start()
        while thread.is_alive():
            self.clock.advance(HOUR)
            with condition:
                condition.notify()
            thread.join(0.005)
        assert results == [True]

    condition, wakes, results = threading.Condition(), [], []
    everything(body).check("pass")


@pytest.mark.slow
def test_a_loop_that_only_watches_the_time_ends():
    class Case(AsyncTestCase, virtual_time="all", timeout=30):
        async def test(self):
            deadline = monotonic() + 0.01
            while monotonic() < deadline:
                await asyncio.sleep(0)

    run(Case).check("pass")


@pytest.mark.slow
def test_deadlines_stay_real(everything):
    async def waits(self):
        await anyio.sleep(HOUR)
        await anyio.sleep_forever()

    async def blocks(self):
        time.sleep(60)

    async def spins(self):
        while time.time() and monotonic():
            pass

    everything(spins, timeout=0.1).check("fail", "blocked here", "in test_deadlines_stay_real")
    report = everything(waits, timeout=0.2).check("fail", "timed out after 0.2 seconds").report
    assert 'use virtual_time="all"' not in report
    everything(blocks, timeout=0.2).check("fail", "blocked here", "time.sleep(60)")


def test_the_report_suggests_all_when_the_clock_has_raced_ahead(virtual):
    async def body(self):
        deadline = monotonic() + HOUR
        while monotonic() < deadline:
            await anyio.sleep(60)

    virtual(body, timeout=0.3).check("fail", 'use virtual_time="all"')
    virtual(body, "all").check("pass")


def test_tls_and_cookies_after_years():
    async def app(scope, receive, send):
        if scope["type"] == "http":
            cookie = [(b"set-cookie", b"a=1; Max-Age=60")] if scope["path"] == "/in" else []
            await send({"type": "http.response.start", "status": 200, "headers": cookie})
            body = dict(scope["headers"]).get(b"cookie", b"")
            await send({"type": "http.response.body", "body": body})

    class Case(AsyncHTTPSTestCase, virtual_time="all", timeout=30):
        def get_app(self):
            return app

        async def test(self):
            await asyncio.sleep(1e9)
            await self.fetch("/in")
            assert (await self.fetch("/")).text == "a=1"
            await asyncio.sleep(61)
            assert (await self.fetch("/")).text == ""

    run(Case).check("pass")


def test_other_fakes_of_time_win_while_they_last(everything):
    async def body(self):
        await anyio.sleep(HOUR)
        before = time.time()
        for fake in (
            time_machine.travel(5, tick=False),
            freezegun.freeze_time("1970-01-01 00:00:05"),
            mock.patch("time.time", return_value=5),
        ):
            with fake:
                assert time.time() == 5
        assert time.time() - before == pytest.approx(0, abs=30)

    async def in_the_past(self):
        await anyio.sleep(HOUR)
        assert time.time() == 5 + HOUR

    everything(body).check("pass")
    with time_machine.travel(5, tick=False):
        everything(in_the_past).check("pass")
        assert time.time() == 5


def test_the_functions_are_still_themselves(everything):
    async def body(self):
        assert repr(time.monotonic) == "<built-in function monotonic>"
        assert pickle.loads(pickle.dumps(time.sleep)) is time.sleep
        self.assertRaises(TypeError, time.monotonic, 1)
        self.assertRaises(ValueError, time.sleep, -1)

    everything(body).check("pass")


SUITE = """
import asyncio, time
from unittest import mock
from asynctest_kit import AsyncTestCase

class Long(AsyncTestCase, virtual_time="all"):
    @classmethod
    def setUpClass(cls):  # the first use in a process finds the functions, even behind a mock
        cls.monotonic = staticmethod(time.monotonic)
        cls.enterClassContext(mock.patch("time.monotonic"))

    async def test(self):
        began = self.monotonic()
        await asyncio.sleep(777000)
        assert self.monotonic() - began == 777000
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    "runner",
    [
        ["unittest", *(["--durations=0", "-v"] if sys.version_info >= (3, 12) else [])],
        ["pytest", "--durations=0", "-vv"],
        ["asynctest_kit.testing", "--durations=5", "-v"],
    ],
)
def test_runners_report_real_durations(tmp_path, runner):
    (tmp_path / "test_long.py").write_text(SUITE)
    done = python("-m", *runner, "test_long.py", cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    assert max(map(float, re.findall(r"(\d+\.\d+) ?s\b", done.stdout))) < 100
