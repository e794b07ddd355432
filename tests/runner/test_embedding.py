"""main() inside a program of the user's, and cases and suites with a run() of their own."""

import json

import pytest

from tests.runner.harness import EVERY_OUTCOME, junit_outcomes, verdict


def script(project, text, *arguments):
    project.write("../run.py", "import io, sys, unittest\nfrom kit.testing import main\n" + text)
    return project.run(*arguments, via=["../run.py"])


def test_the_result_names_its_tests_as_unittests_does(project):
    project.tests("test_a.py", EVERY_OUTCOME)
    show = """
result = {}(module="test_a", argv=["run"], exit=False).result
print(sorted((test.id(), str(test)) for test, _ in result.failures + result.skipped))
"""
    ours = script(project, "sys.path.append('.')" + show.format("main")).stdout
    assert ours == script(project, "sys.path.append('.')" + show.format("unittest.main")).stdout
    assert "test_a.T.test_subtests (n=2)" in ours


@pytest.mark.parametrize("signature", ["verbosity=1", "**options"])
def test_a_runner_class_gets_the_flags_that_it_takes(project, signature):
    project.one_test("test_a.py", "note(unittest.signals._interrupt_handler is not None)")
    done = script(
        project,
        f"""
class Runner(unittest.TextTestRunner):
    def __init__(self, {signature}):
        print(locals().get("options", locals())["verbosity"])
        super().__init__()
main(testRunner=Runner)
""",
        *["-v", "-c", "--shuffle=1"],
    )
    assert (done.returncode, done.stdout, project.notes()) == (0, "2\n", ["True"])
    assert "Shuffled with --shuffle=1" in done.stderr


def test_a_runner_of_ones_own_cannot_be_combined_with_the_kits_reports(project):
    project.one_test("test_a.py", "note('ran')")
    done = script(project, "main(testRunner=unittest.TextTestRunner)", "--junit-xml=out.xml")
    assert (done.returncode, project.notes()) == (1, [])
    assert "cannot be used with testRunner=" in done.stderr


def test_redirected_streams_get_the_report_and_the_output(project, mode):
    project.one_test("test_a.py", "print('out'); print('err', file=sys.stderr)")
    done = script(
        project,
        """
import contextlib, json
out, err = io.StringIO(), io.StringIO()
with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
    main(argv=sys.argv, exit=False)
print(json.dumps([out.getvalue(), err.getvalue()]))
""",
        *mode,
    )
    out, err = json.loads(done.stdout)
    assert sorted((out + err).splitlines()[:2]) == ["err", "out"]
    assert verdict(err) == (1, "OK")


def test_a_redirected_stream_that_takes_only_ascii_loses_no_report(project):
    project.one_test("test_a.py", "self.fail('café')")
    text = "sys.stderr = open('report', 'w', encoding='ascii')\nmain()"
    assert script(project, text).returncode == 1
    assert "AssertionError: caf\\xe9" in (project.root / "report").read_text()


def test_main_off_the_main_thread(project, mode):
    project.one_test("test_a.py")
    text = """
import threading
thread = threading.Thread(target=main, kwargs={"argv": sys.argv, "exit": False})
thread.start()
thread.join()
"""
    assert verdict(script(project, text, *mode).stderr) == (1, "OK")


@pytest.mark.parametrize("flag", ["-j2", "--watch"])
def test_tests_in_a_program_with_no_file_cannot_go_to_other_processes(project, flag):
    program = "import unittest, kit.testing\nclass T(unittest.TestCase): pass\nkit.testing.main()"
    done = project.run(flag, via=["-c", program])
    assert done.returncode == 1
    assert "it must be in a file" in done.stderr


def test_a_script_that_calls_main_only_the_first_time_fails(project):
    project.one_test("test_a.py")
    text = "import os\nif not os.path.exists('once'):\n    os.mkdir('once')\n    main()"
    done = script(project, text, "-j1")
    assert done.returncode == 1
    assert "did not call main() when it was started again" in done.stderr


@pytest.mark.parametrize(
    ("run", "ran", "message"),
    [
        ("result.startTest(self); result.stopTest(self)", 2, "without reporting an outcome"),
        ("result.startTest(self); raise SystemExit(0)", 2, "SystemExit: 0"),
        ("raise KeyError('before it began')", 1, "before it began"),
    ],
)
def test_a_broken_run_method_is_an_error_and_the_rest_runs(project, any_mode, run, ran, message):
    project.one_test(
        "test_a.py",
        "note('ran')",
        head=f"""
class A(unittest.TestCase):
    def test_it(self): pass
    def run(self, result): {run}
""",
    )
    report = project.run(*any_mode).stderr
    assert verdict(report) == (ran, "FAILED (errors=1)")
    assert message in report
    assert project.notes() == ["ran"]


def test_a_run_method_that_only_reports_and_asks_how_the_run_is_going(project):
    project.one_test("test_a.py", "self.fail()")
    project.tests(
        "test_b.py",
        """
        class T(unittest.TestCase):
            def test_it(self): pass
            def run(self, result):
                note(result.wasSuccessful())
                result.addSuccess(self)
        """,
    )
    assert verdict(project.run().stderr) == (2, "FAILED (failures=1)")
    assert project.notes() == ["False"]


def test_a_test_that_returns_a_pending_future_is_an_error(project):
    body = "self.loop = asyncio.new_event_loop(); self.addCleanup(self.loop.close)\n"
    project.one_test("test_a.py", body + "return self.loop.create_future()", head="import asyncio")
    assert "test_it returned a pending future" in project.run().stderr


def test_a_method_that_is_set_on_the_instance_is_put_back(project):
    project.tests(
        "test_a.py",
        """
        import atexit
        class T(unittest.TestCase):
            def __init__(self, name):
                super().__init__(name)
                self.test_it = own = lambda: note("ran")
                atexit.register(lambda: note(self.test_it is own))
            def test_it(self): pass
        """,
    )
    project.run()
    assert project.notes() == ["ran", "True"]


def test_ctrl_c_in_a_fixture_leaves_a_red_report(project):
    project.tests(
        "test_a.py",
        """
        class T(unittest.TestCase):
            @classmethod
            def setUpClass(cls): raise KeyboardInterrupt
            def test_it(self): pass
        """,
    )
    assert project.run("--junit-xml=out.xml").returncode == 130
    [(_, name, outcome)] = junit_outcomes(project.root / "out.xml")
    assert (name, outcome) == ("the test run", ["error"])
