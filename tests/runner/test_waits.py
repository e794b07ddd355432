import pytest

from tests.inner import python

# A timeout that passes at once stands for a process that the system paused at the wrong moment.
SHORT_WAITS = """
from asynctest_kit.runner.core.options import parse
from asynctest_kit.runner.watch.files import WatchedFiles

files = WatchedFiles(parse("kit", [], {}))
files.close()  # or its thread would end the wait
for _ in range(50_000):
    files._wake_ups.put(None)
    for _ in range(2):
        assert files.changes(1e-6) == set()
"""


@pytest.mark.slow
def test_the_watchers_wait_always_ends(tmp_path):
    done = python("-c", SHORT_WAITS, cwd=tmp_path)
    assert done.returncode == 0, done.stdout
