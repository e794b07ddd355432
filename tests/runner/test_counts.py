"""Counts in the summary, and progress while a test is explored."""

import io

import pytest

from asynctest_kit import settings
from asynctest_kit.runner.core import options
from asynctest_kit.runner.core.records import Record, Subject
from asynctest_kit.runner.core.streams import StandardStreams
from asynctest_kit.runner.reports import console
from tests.runner.harness import refusal_of, verdict

LOSES_AN_ERROR = """
    from kit.testing import AsyncTestCase
    class T(AsyncTestCase):
        async def test_it(self): self.io_loop.add_callback(int, "x")
"""
REPORTS_PROGRESS = """
    from asynctest_kit import tally
    for done in range({steps}):
        for listener in tally.progress_listeners:
            listener(self.id(), done, 2000)
        time.sleep({pause})
"""


def test_the_summary_has_one_total_for_all_workers(project, mode):
    for name in "abc":
        project.tests(f"test_{name}.py", LOSES_AN_ERROR)
    done = project.run(*mode, "--strict=warn", "-b")
    assert verdict(done.stderr) == (3, "OK")
    assert done.stderr.count("only warnings") == 1
    assert 'strict="warn": 3.' in done.stderr


@pytest.mark.slow
def test_each_watched_run_has_its_own_total(project):
    project.tests("test_a.py", LOSES_AN_ERROR)
    running = project.start("--watch", "--strict=warn")
    for _ in range(2):
        assert running.result().count('strict="warn": 1.') == 1
        running.type("\n")


def test_the_flags_are_settings_and_are_in_the_rerun_command(project):
    flags = ["--strict=false", "--explore=20", "--explore-seed=0"]
    given = options.parse("runner", flags, {}).case_settings()
    assert settings.parse_options(given) == {"strict": False, "explore": 20, "explore_seed": 0}
    project.one_test("test_a.py", "self.fail()")
    assert " ".join(flags) in project.run(*flags).stderr.partition("To run again:")[2]


@pytest.mark.parametrize(
    ("flag", "advice"), [("--strict=tests", "true, false or warn"), ("--explore=-1", "whole")]
)
def test_a_wrong_value_is_refused(flag, advice, capsys):
    assert advice in refusal_of([flag], capsys)


def test_a_terminal_shows_progress_though_output_is_buffered(project, mode):
    project.one_test("test_a.py", REPORTS_PROGRESS.format(steps=2, pause=0))
    running = project.start(*mode, "-b", terminal=True)
    assert running.wait() == 0
    assert "1 of 2,000 schedules: test_a.T.test_it\x1b[?7h\r\x1b[K" in running.output


def test_a_log_gets_progress_sparingly(monkeypatch):
    now = [0]
    monkeypatch.setattr(console, "perf_counter", lambda: now[0])
    monkeypatch.setattr("sys.stderr", log := io.StringIO())
    report = console.Console(options.parse("runner", ["-v"], {}), StandardStreams(), " ".join)
    report.started(subject := Subject("a", "a"))
    for now[0] in range(70):
        report.exploring("a", now[0], 99)
    report.finished(Record(subject, ()), ())
    lines = [line for line in log.getvalue().splitlines() if line]
    assert lines == ["a ... ", "30 of 99 schedules: a", "60 of 99 schedules: a", "a ... ok"]


@pytest.mark.slow
def test_a_worker_that_explores_is_not_wedged(project):
    project.one_test("test_a.py", REPORTS_PROGRESS.format(steps=40, pause=0.1))
    assert verdict(project.run("-j1", "--wedge-timeout=3").stderr) == (1, "OK")
