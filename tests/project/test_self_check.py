"""`--self-check` finds nothing wrong here, and reports each way in which a check can be broken."""

import re
import sys

import pytest

from asynctest_kit.self_check import command
from asynctest_kit.self_check.child import load_samples
from tests.inner import BACKENDS, ROOT, python

# Every child process runs this as it starts.
SABOTAGE = """
import os, sys, warnings
from asynctest_kit.checks import executor_futures, leaks, slow_steps
from asynctest_kit.deadlines.interrupt import Interrupter

del warnings._warn_unawaited_coroutine
executor_futures.install = lambda: None
leaks.leak_report = lambda *_: leaks.LeftBehind("something")
slow_steps.SlowStepCheck.step_began = lambda *_: os._exit(3)

def fire_unless_asleep(self, fire=Interrupter.fire):
    frame = sys._current_frames()[self._thread_id]
    return 1 if frame.f_code.co_qualname.startswith("_SystemCall") else fire(self)
Interrupter.fire = fire_unless_asleep
"""


def cells(report):
    rows = [re.split(r" *\| *", line)[1:-1] for line in report.splitlines() if line[:1] == "|"]
    return {name: verdicts for name, *verdicts in rows}


@pytest.mark.slow
def test_all_is_well(tmp_path):
    done = python("-m", "kit.testing", "--self-check", cwd=tmp_path, ASYNC_TEST_STRICT="false")
    assert done.returncode == 0, done.stdout
    assert re.match(r"CPython 3\.\d+\.\d+ .*on \w+.*\n.*anyio \d", done.stdout)
    table = cells(done.stdout)
    assert table["check"] == list(BACKENDS)
    assert list(tmp_path.iterdir()) == []
    for sample in load_samples(tmp_path):
        expected = ["ok" if backend in sample.runs_on else "-" for backend in BACKENDS]
        assert table[sample.__doc__] == expected
    assert "Warning" not in done.stdout
    assert cells((ROOT / "docs/platforms.md").read_text()).items() >= table.items()


@pytest.fixture
def check_with(tmp_path, monkeypatch, capsys):
    def check(sabotage):
        (tmp_path / "sitecustomize.py").write_text(sabotage)
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        monkeypatch.setattr(command, "BACKENDS", ["asyncio", "not_installed"])
        assert command.main(row_seconds=5) == 1
        return capsys.readouterr().out

    return check


@pytest.mark.slow
def test_broken_checks_are_named_and_the_others_still_run(check_with, tmp_path):
    report = check_with(SABOTAGE)
    table = cells(report)
    assert {name: cell for name, [cell] in list(table.items())[2:] if cell != "ok"} == {
        "lost error: executor's job": "FALSE ALARM",
        "forgotten await: dropped": "MISSED",
        "deadline: loop blocked by a system call": "HUNG",
        "check_leaks: task, thread and socket": "WRONG REPORT",
        "max_block": "CRASHED",
    }
    assert len(table) - 2 == len(load_samples(tmp_path))
    assert "Warning: asynctest-kit: this Python doesn't call" in report
    assert "ended with status 3" in report
    assert "in overrun" in report
    assert report.endswith(" ok, 5 wrong\n")


def test_a_kit_that_cannot_be_imported(check_with):
    report = check_with("import sys; sys.modules['asynctest_kit.supervision'] = None")
    assert cells(report)["starting"] == ["CRASHED"]
    assert "ModuleNotFoundError" in report


@pytest.mark.slow
@pytest.mark.skipif(sys.version_info < (3, 15), reason="lazy imports came with Python 3.15")
def test_all_is_well_when_every_import_is_lazy(tmp_path):
    done = python("-X", "lazy_imports=all", "-m", "kit.testing", "--self-check", cwd=tmp_path)
    assert done.returncode == 0, done.stdout
