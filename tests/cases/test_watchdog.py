"""Deadlines among other tools: debuggers, coverage, pytest-timeout, signals and threads."""

import signal
import subprocess
import sys
import textwrap
import threading
import time

import anyio
import pytest

from asynctest_kit import AsyncTestCase
from tests.cases.debug_client import DebugClient
from tests.inner import python, run

HEAD = "import asyncio, signal, time, unittest\nfrom kit.testing import AsyncTestCase\n"


@pytest.fixture
def suite(tmp_path):
    def write(source, head=""):
        (tmp_path / "test_it.py").write_text(head + HEAD + textwrap.dedent(source))
        return tmp_path

    return write


BLOCKING = """
    class Case(AsyncTestCase, timeout=0.2):
        async def test(self):
            for _ in range(10_000):
                time.sleep(0.01)
"""


def test_no_thread_is_started_for_a_test():
    before = threading.enumerate()

    class Case(AsyncTestCase):
        async def test(self):
            assert set(threading.enumerate()) <= set(before)
            counts.append(len(sys._current_frames()))

    counts = []
    run(*[Case] * 20).check("pass " * 20)
    assert counts[-1] <= counts[1] + 1


def test_a_tests_own_signals_are_left_alone(backend):
    class Case(AsyncTestCase, backends=[backend], timeout=0.5):
        async def test(self):
            for number in (signal.SIGUSR1, signal.SIGURG):
                previous = signal.signal(number, lambda number, frame: seen.append(number))
                self.addCleanup(signal.signal, number, previous)
            signal.raise_signal(signal.SIGUSR1)
            while True:
                time.sleep(0.01)

    seen = []
    run(Case).check("fail", "was blocked here")
    assert seen == [signal.SIGUSR1]


def test_a_test_that_resets_the_signal_does_not_disarm_the_next():
    class Case(AsyncTestCase, timeout=0.3):
        def test_a(self):
            signal.signal(signal.SIGURG, signal.SIG_DFL)

        async def test_b(self):
            time.sleep(20)

    start = time.monotonic()
    run(Case).check("pass fail", "was blocked here")
    assert time.monotonic() - start < 20


def test_off_the_main_thread(backend):
    class Case(AsyncTestCase, backends=[backend], timeout=0.3):
        async def test_await(self):
            await anyio.sleep_forever()

        async def test_spin(self):
            while True:
                pass

    results = []
    thread = threading.Thread(target=lambda: results.append(run(Case)), daemon=True)
    thread.start()
    thread.join(60)
    results[0].check("fail fail", "It was waiting here", "was blocked here")


@pytest.mark.parametrize("tracer", [(), ("-m", "coverage", "run")])
def test_without_posix_signals_as_on_windows(suite, tracer):
    folder = suite(BLOCKING, head="import signal; del signal.SIGURG, signal.pthread_kill\n")
    assert "was blocked here" in python(*tracer, "-m", "unittest", cwd=folder).stdout


def test_under_coverage(suite):
    output = python("-m", "coverage", "run", "-m", "unittest", cwd=suite(BLOCKING)).stdout
    assert "timed out after 0.2 seconds" in output


@pytest.mark.parametrize("method", ["signal", "thread"])
def test_with_a_longer_pytest_timeout(suite, method):
    flags = ("--timeout=60", f"--timeout-method={method}")
    output = python("-m", "pytest", *flags, cwd=suite(BLOCKING)).stdout
    assert "timed out after 0.2 seconds" in output


@pytest.mark.slow
def test_with_a_shorter_pytest_timeout(suite):
    folder = suite("""
        class Case(AsyncTestCase, timeout=0):
            async def test_a(self):
                await asyncio.Event().wait()

            async def test_b(self):
                await asyncio.sleep(0)
    """)
    output = python("-m", "pytest", "--timeout=2", cwd=folder).stdout
    assert "1 failed, 1 passed" in output
    assert "pytest-timeout" in output


PAUSING = """
    class Case(AsyncTestCase, timeout=1, max_block=1):
        async def test_a(self):
            breakpoint()
            await asyncio.sleep(0.01)

        async def test_b(self):
            await asyncio.Event().wait()
"""


@pytest.mark.slow
def test_deadlines_pause_in_pdb_and_go_on_after(suite):
    folder = suite(PAUSING, head="import pdb\n")
    output = python("-m", "unittest", cwd=folder, input="!time.sleep(2)\ncontinue\n").stdout
    assert "FAILED (failures=1)" in output, output
    assert "test_b timed out" in output


@pytest.mark.slow
def test_deadlines_pause_in_debugpy(suite):
    folder = suite(PAUSING.replace("timeout=1, max_block=1", "timeout=2"))
    with DebugClient() as client:
        command = ["-m", "debugpy", "--connect", f"127.0.0.1:{client.port}", "--wait-for-client"]
        with subprocess.Popen(
            [sys.executable, *command, "-m", "unittest"],
            cwd=folder,
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            try:
                client.attach()
                thread = client.wait_for("stopped")["threadId"]
                time.sleep(3)  # the person looks around, for longer than the deadline
                client.request("continue", threadId=thread)
                output = process.communicate(timeout=60)[1]
            finally:
                process.kill()
    assert "FAILED (failures=1)" in output, output
    assert "test_b timed out" in output


def test_a_forked_child_has_deadlines_too(suite):
    folder = suite(
        BLOCKING
        + """
    import os
    Case("test").run()
    if os.fork() == 0:
        print("child failures:", len(Case("test").run().failures), flush=True)
        os._exit(0)
    os.wait()
    """
    )
    assert "child failures: 1" in python("test_it.py", cwd=folder).stdout


def test_a_ctrl_c_that_lands_in_a_finaliser_is_not_lost(backend):
    class Unlucky:
        def __del__(self):
            raise KeyboardInterrupt

    class Case(AsyncTestCase, backends=[backend]):
        async def test(self):
            await anyio.sleep(0)
            Unlucky()
            await anyio.sleep_forever()

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(Case)
    finally:
        signal.signal(signal.SIGINT, previous)
