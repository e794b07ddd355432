"""A process that exits without a stuck thread keeps its status, output and atexit functions."""

import sys

import pytest

from tests.inner import python

SCRIPT = """
import atexit, os, sys, threading
from asynctest_kit import exiting
exiting._GRACE_SECONDS = 0.05
threading.Thread(target=(release := threading.Event()).wait, name="stuck").start()
exiting.limit_waits_at_exit()
atexit.register(print, "the last word")
"""


@pytest.mark.parametrize(("end", "status"), [("", 0), ("raise SystemExit(7)", 7), ("1 / 0", 1)])
def test_the_status_is_the_programs(end, status):
    done = python("-W", "error", "-c", SCRIPT + end)
    assert done.returncode == status, done.stdout
    assert [done.stdout.count(each) for each in ("'stuck'", "last word", "Warning")] == [1, 1, 0]


@pytest.mark.skipif(sys.version_info < (3, 15), reason="it exits without a fork")
def test_without_fork_it_says_why_it_waits():
    change = """
import warnings
del os.fork
warnings.showwarning = lambda message, *_: (print(message), release.set())
"""
    done = python("-c", SCRIPT + change)
    assert done.returncode == 0 and "waits without a limit" in done.stdout, done.stdout
