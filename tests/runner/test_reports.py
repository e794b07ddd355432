"""The console, JUnit XML and subunit."""

import io
import os
import re
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from subunit import ByteStreamToStreamResult
from testtools import StreamToDict

from asynctest_kit.runner.reports.atomic import write_atomically
from tests.runner.harness import EVERY_OUTCOME, PATIENCE, RUNNER, junit_outcomes, verdict


def test_junit_has_every_outcome(project, mode):
    project.tests("test_a.py", EVERY_OUTCOME)
    project.run(*mode, "--junit-xml", "reports/junit.xml")
    path = project.root / "reports/junit.xml"
    assert junit_outcomes(path) == [
        ("test_a.Broken", "setUpClass", ["error"]),
        ("test_a.T", "test_error", ["error"]),
        ("test_a.T", "test_fail", ["failure"]),
        ("test_a.T", "test_pass", []),
        ("test_a.T", "test_skip", ["skipped"]),
        ("test_a.T", "test_subtests", ["failure"]),
        ("test_a.T", "test_xfail", ["skipped"]),
        ("test_a.T", "test_xpass", ["failure"]),
    ]
    suite = ElementTree.parse(path).find("testsuite")
    counts = [suite.get(name) for name in ("tests", "failures", "errors", "skipped")]
    assert counts == ["8", "3", "2", "2"]
    assert os.listdir(path.parent) == ["junit.xml"]


def test_junit_stays_valid_whatever_a_message_holds(project, mode):
    project.one_test(
        "test_a.py", r"""os.chdir("/"); self.fail('<a b="&">]]>\0\x1b[31m\ud800\uffff é')"""
    )
    assert project.run(*mode, "--junit-xml=junit.xml").returncode == 1
    failure = ElementTree.parse(project.root / "junit.xml").find(".//failure")
    assert failure.get("message") == r'AssertionError: <a b="&">]]>\x00\x1b[31m\ud800\uffff é'


def test_a_report_that_cannot_be_written_fails_the_run_and_keeps_the_summary(project):
    project.one_test("test_a.py")
    done = project.run("--junit-xml=test_a.py/junit.xml")
    assert (done.returncode, verdict(done.stderr)) == (1, (1, "OK"))
    assert "could not be written" in done.stderr


def test_an_old_green_report_does_not_outlive_a_crash(project):
    project.one_test("test_a.py")
    project.run("--junit-xml=junit.xml")
    project.one_test("test_b.py", "os.kill(os.getpid(), 9)")
    assert project.run("--junit-xml=junit.xml").returncode == -9
    assert not (project.root / "junit.xml").exists()


def subunit_tests(data):
    tests = []
    result = StreamToDict(tests.append)
    result.startTestRun()
    ByteStreamToStreamResult(io.BytesIO(data)).run(result)
    result.stopTestRun()
    return {test["id"]: test for test in tests}


def test_subunit_stream(project, mode):
    project.tests("test_a.py", EVERY_OUTCOME)
    project.one_test("test_b.py", "print('noise'); os.system('echo more'); self.fail('x' * 5**10)")
    tests = subunit_tests(project.run(*mode, "--subunit", text=False).stdout)
    assert {name.rpartition("_")[2]: test["status"] for name, test in tests.items()} == {
        "pass": "success",
        "fail": "fail",
        "error": "fail",
        "skip": "skip",
        "xfail": "xfail",
        "xpass": "uxsuccess",
        "subtests": "fail",
        "a.Broken)": "fail",
        "it": "fail",
    }
    assert "x" * 5**10 in tests["test_b.T.test_it"]["details"]["traceback"].as_text()


def test_subunit_list(project):
    project.one_test("test_a.py")
    tests = subunit_tests(project.run("--subunit", "--list", text=False).stdout)
    assert tests["test_a.T.test_it"]["status"] == "exists"


def test_durations(project, any_mode):
    project.one_test("test_quick.py")
    project.one_test("test_slow.py", "time.sleep(0.3)")
    report = project.run(*any_mode, "--durations=1").stderr
    assert re.findall(r"^\d+\.\d+s +(.*)", report, re.M) == ["test_it (test_slow.T.test_it)"]


def test_a_terminal_gets_colour_and_progress_and_a_pipe_gets_neither(project, any_mode):
    project.one_test("test_a.py")
    assert "\x1b" not in project.run(*any_mode).stderr
    coloured = project.start(*any_mode, terminal=True)
    coloured.wait()
    assert "[1/1] test_a.T.test_it" in coloured.output
    assert "\x1b[32mOK\x1b[0m" in coloured.output
    project.env["NO_COLOR"] = "1"
    plain = project.start(*any_mode, terminal=True)
    plain.wait()
    assert "OK" in plain.output
    assert not re.search(r"\x1b\[\d+m", plain.output)


def test_an_ascii_locale(project, any_mode):
    project.one_test("test_a.py", "print('é'); self.fail('snow ☃')")
    ascii_only = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    done = project.run(*any_mode, "-v", env=ascii_only)
    assert verdict(done.stderr) == (1, "FAILED (failures=1)")
    assert r"snow \u2603" in done.stderr


def test_a_closed_pipe_changes_no_outcome(project, any_mode):
    project.one_test("test_a.py", "print('x' * 100_000); note('ran')")
    reader, writer = os.pipe()
    os.close(reader)
    for flags in (["-v"], ["--list"], ["--subunit"]):
        status = subprocess.call(
            [sys.executable, *RUNNER, *any_mode, *flags],
            cwd=project.root,
            env=project.env,
            stdout=writer,
            stderr=writer,
            timeout=PATIENCE,
        )
        assert status == 0
    os.close(writer)
    assert project.notes() == ["ran", "ran"]


def test_a_test_that_closes_the_streams_loses_no_report(project, mode):
    project.one_test("test_a.py", "sys.stdout.close(); sys.stderr.close(); os.close(2)")
    project.one_test("test_b.py", "print('still here')")
    done = project.run(*mode)
    assert (verdict(done.stderr), done.stdout) == ((2, "OK"), "still here\n")


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_the_results_outlast_a_full_disk_under_the_workers_output(project):
    project.one_test("test_a.py", "print('hello')")
    with open("/dev/full", "w") as full:
        done = project.run("-j1", capture_output=False, stdout=full, stderr=subprocess.PIPE)
    assert verdict(done.stderr) == (1, "OK")


def test_junit_can_go_to_a_device(project):
    project.one_test("test_a.py")
    done = project.run("--junit-xml=/dev/stdout")
    assert ElementTree.fromstring(done.stdout).get("tests") == "1"


def test_a_report_that_fails_half_way_leaves_no_draft(project):
    project.write("out/report.xml/taken")
    with pytest.raises(IsADirectoryError):
        write_atomically(str(project.root / "out/report.xml"), b"")
    assert os.listdir(project.root / "out") == ["report.xml"]


def test_quiet_prints_no_progress(project, any_mode):
    project.one_test("test_a.py")
    assert project.run("-q", *any_mode).stderr.startswith("-" * 70)


def test_a_terminal_names_each_failure_as_it_happens(project):
    project.one_test("test_a.py", "self.fail()")
    project.one_test("test_b.py", "input()")
    running = project.start(terminal=True)
    assert "[1/2, 1 failed] test_b" in running.expect("test_b.T.test_it")
    assert "FAIL\x1b[0m test_a.T.test_it\n" in running.output
    running.type("\n")
    assert running.wait() == 1


def test_the_history_of_the_first_release_is_read(project):
    for name in "ab":
        project.one_test(f"test_{name}.py", f"note('{name}')")
    stored = '{"version": 1, "failed": ["test_b.T.test_it"], "seconds": {"test_a.T.test_it": 0.3}}'
    project.write(".asynctest_kit_cache/history.json", stored)
    project.run("--last-failed")
    assert project.notes() == ["b"]
