"""main(), its exit statuses, and agreement with unittest."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.runner.harness import EVERY_OUTCOME, refusal_of, verdict


def headings(report):
    return sorted(re.findall(r"^(?:FAIL|ERROR|UNEXPECTED SUCCESS): .*", report, re.MULTILINE))


def test_outcomes_equal_unittests(project, mode):
    project.tests("test_a.py", EVERY_OUTCOME)
    ours, theirs = project.run(*mode), project.run(via=("-m", "unittest"))
    assert ours.returncode == theirs.returncode == 1
    # Python 3.12.1 alone leaves skipped tests out of its count.
    assert verdict(ours.stderr) == (7, verdict(theirs.stderr)[1])
    assert headings(ours.stderr) == headings(theirs.stderr)
    assert "asynctest_kit" not in ours.stderr


def test_verbose_lines_equal_unittests(project):
    project.tests("test_a.py", EVERY_OUTCOME)
    ours, theirs = project.run("-v"), project.run("-v", via=("-m", "unittest"))
    assert ours.stderr.partition("=====")[0] == theirs.stderr.partition("=====")[0]


def test_every_way_to_start(project, any_mode):
    project.one_test("test_a.py")
    script = str(Path(sys.executable).with_name("asynctest-kit"))
    for via in (("-m", "kit.testing"), ("-m", "asynctest_kit.testing"), (script,)):
        done = project.run(*any_mode, via=via)
        assert (done.returncode, verdict(done.stderr)) == (0, (1, "OK")), done.stderr


def test_finding_no_tests_is_not_success(project, any_mode):
    project.one_test("a_test.py")
    done = project.run(*any_mode)
    assert done.returncode == 5
    assert "files named test*.py; -p takes another pattern" in done.stderr
    project.one_test("test_a.py")
    done = project.run(*any_mode, "-k", "nothing")
    assert (done.returncode, verdict(done.stderr)) == (5, (0, "NO TESTS RAN"))
    assert "-k matches none of the 1 found" in done.stderr


def test_pytests_spellings_of_flags(project):
    project.one_test("test_a.py")
    for name in "bc":
        project.one_test(f"test_{name}.py", "self.fail()")
    project.run()
    done = project.run("--lf", "-x", "--junitxml=junit.xml")
    assert verdict(done.stderr) == (1, "FAILED (failures=1)")
    assert (project.root / "junit.xml").exists()


@pytest.mark.parametrize("flags", [("-j2",), ("--subunit",), ("-j2", "--subunit")], ids=" ".join)
@pytest.mark.parametrize("name", ["fixtures.py", "tests/fixtures.py", "email.py"])
def test_the_projects_modules_may_have_the_names_that_testtools_imports(project, name, flags):
    project.write(name, "import os; DATABASE = os.environ['DATABASE']")
    module = name.removeprefix("tests/").removesuffix(".py")
    head = f"os.environ['DATABASE'] = 'x'; from {module} import DATABASE"
    project.one_test("tests/test_a.py", head=head)
    assert verdict(project.run(*flags, errors="replace").stderr) == (1, "OK")


@pytest.mark.parametrize(
    "fixture", ["setUpModule", "tearDownModule", "setUpClass", "tearDownClass"]
)
def test_an_async_fixture_that_unittest_would_not_run_is_an_error(project, any_mode, fixture):
    head = f"async def {fixture}(*cls): pass"
    tail = f"T.{fixture} = classmethod({fixture})\n"
    path = project.one_test("test_a.py", head=head)
    path.write_text(path.read_text() + tail)
    project.one_test("test_b.py")
    done = project.run(*any_mode)
    assert verdict(done.stderr) == (1, "FAILED (errors=1)")
    assert f"{fixture} is async, and unittest would not run it" in done.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--timeout=soon"], "'soon' is not a duration"),
        (["--backend=curio"], "one or more of asyncio, uvloop, trio"),
        (["-j0"], "from 1 up, or auto"),
        (["--shard=3/2"], "K from 1 to N"),
        (["--junit-xml=."], "must name a report"),
        (["--junit-xml", "test_a.py"], "must name a report"),
        (["--watch", "--watch-path=absent"], "no file or folder 'absent'"),
        (["--cold"], "go with --autoreload"),
        (["--wedge-timeout=1"], "goes with -j"),
    ],
)
def test_a_bad_flag_is_explained(capsys, flags, message):
    assert message in refusal_of(flags, capsys)


def test_a_scripts_all_suite(project, any_mode):
    project.tests("test_a.py", EVERY_OUTCOME)
    project.write(
        "runtests.py",
        """
        import unittest
        from kit.testing import main

        def all():
            return unittest.defaultTestLoader.loadTestsFromNames(["test_a.T.test_pass"] * 2)

        if __name__ == "__main__":
            main(verbosity=2)
        """,
    )
    for via in (("runtests.py",), ("-m", "runtests"), ("-m", "kit.testing", "runtests")):
        assert verdict(project.run(*any_mode, via=via).stderr) == (2, "OK")
    named = project.run(*any_mode, "test_a.T.test_fail", via=("runtests.py",))
    assert "test_fail (test_a.T.test_fail) ... FAIL" in named.stderr


def test_a_script_that_prepares_the_process_and_calls_main_twice(project, any_mode):
    project.one_test("inner/test_a.py", "note(os.environ['STAGE'] + ' a')")
    project.one_test("inner/test_b.py", "note(os.environ['STAGE'] + ' b'); self.fail()")
    project.write(
        "run.py",
        """
        import os, sys
        from kit.testing import main

        os.chdir("inner")
        os.environ["STAGE"] = sys.argv.pop(1)
        sys.path.append(".")
        first = main(module="test_a", exit=False)
        second = main(module="test_b", exit=False)
        print(first.result.testsRun, first.exit_status, len(second.result.failures))
        """,
    )
    done = project.run("staging", *any_mode, via=("run.py",))
    assert done.stdout == "1 0 1\n", done.stderr
    assert project.notes() == ["staging a", "staging b"]


def test_main_with_argv_from_a_program_with_no_file(project, any_mode):
    project.one_test("test_a.py")
    code = f"from kit.testing import main; main(argv=['x', 'test_a', *{any_mode}])"
    assert verdict(project.run(via=("-c", code)).stderr) == (1, "OK")


def test_a_callers_own_runner_is_used(project):
    project.one_test("test_a.py")
    code = (
        "import sys, unittest; from kit.testing import main;"
        "main(testRunner=unittest.TextTestRunner(sys.stdout))"
    )
    done = project.run(via=("-c", code))
    assert (done.returncode, verdict(done.stdout), done.stderr) == (0, (1, "OK"), "")


def test_a_misspelt_keyword_is_refused():
    from asynctest_kit.runner import main

    with pytest.raises(TypeError, match=r"'verbose'.*verbosity"):
        main(verbose=2)


def test_buffer_locals_and_logging(project, any_mode):
    project.one_test("test_a.py", "print('quiet')")
    project.one_test("test_b.py", "secret = 41 + 1; print('loud'); self.fail()")
    done = project.run(*any_mode, "-b", "--locals")
    assert "quiet" not in done.stdout + done.stderr
    assert "Stdout:\nloud" in done.stderr
    assert "secret = 42" in done.stderr
    project.one_test("test_c.py", "import logging; logging.info('one'); logging.debug('two')")
    logged = project.run(*any_mode, "--logging=INFO", "test_c").stderr
    assert "root] one" in logged
    assert "two" not in logged


def test_a_body_that_never_ran_is_an_error(project, any_mode):
    project.tests(
        "test_a.py",
        """
        from unittest import mock

        def hide(test):
            return lambda self: test(self)

        class Plain(unittest.TestCase):
            async def test_async(self): pass
            @mock.patch("os.getcwd")
            async def test_patched(self, _): pass
            @hide
            async def test_hidden(self): pass
            def test_generator(self): yield
            async def test_async_generator(self): yield

        class Standard(unittest.IsolatedAsyncioTestCase):
            async def test_runs(self): note("ran")
        """,
    )
    done = project.run(*any_mode)
    assert verdict(done.stderr) == (6, "FAILED (errors=5)")
    assert "ERROR: test_runs" not in done.stderr
    assert done.stderr.count("Derive the class from asynctest_kit.AsyncTestCase") == 5
    assert project.notes() == ["ran"]


def test_finished_tests_are_released(project, any_mode):
    project.tests(
        "test_a.py",
        """
        import gc, weakref
        earlier = []

        class T(unittest.TestCase):
            @classmethod
            def setUpClass(cls): pass
            def test_1(self): earlier.append(weakref.ref(self))
            def test_2(self): earlier.append(weakref.ref(self)); self.fail()
            def test_3(self): pass
            def test_4(self):
                gc.collect()
                note([reference() for reference in earlier])
        """,
    )
    project.run(*any_mode)
    assert project.notes() == ["[None, None]"]


def test_a_plain_run_imports_nothing_heavy(project):
    project.one_test("test_a.py", "note(' '.join(sys.modules))")
    project.env = {k: v for k, v in project.env.items() if not k.startswith("COVERAGE_")}
    project.run()
    heavy = {"testtools", "subunit", "watchfiles", "anyio", "asyncio", "subprocess", "xml", "json"}
    assert heavy.isdisjoint(project.take_notes()[0].split())
    project.run("-j1")
    assert heavy.intersection(project.notes()[0].split()) <= {"subprocess", "json"}


@pytest.mark.parametrize("flags", [(), ("-j2",)], ids=["serial", "parallel"])
@pytest.mark.slow
def test_coverage_measures_the_tests(project, flags):
    project.write("app.py", "def one():\n    return 1\ndef two():\n    return 2\n")
    project.one_test("test_a.py", "import app; app.one()")
    project.one_test("test_b.py", "import app; app.two()")
    if flags:
        project.write(".coveragerc", "[run]\npatch = subprocess\n")
    project.env = {k: v for k, v in project.env.items() if not k.startswith("COVERAGE_")}
    coverage = ("-m", "coverage")
    assert project.run("run", "-m", "kit.testing", *flags, via=coverage).returncode == 0
    if flags:
        project.run("combine", via=coverage, check=True)
    assert project.run("report", "--format=total", "app.py", via=coverage).stdout == "100\n"


def test_each_failure_has_a_command_that_runs_it_again(project, any_mode):
    project.tests("my tests/test_é.py", EVERY_OUTCOME)
    project.write("test_broken.py", "import absent")
    project.tests(
        "test_docs.py",
        """
        import doctest
        def double():
            '''
            >>> 1
            2
            '''
        def load_tests(loader, tests, pattern):
            return doctest.DocTestSuite()
        """,
    )
    report = project.run(*any_mode).stderr
    commands = report.partition("To run again:\n")[2].partition("\n\n")[0].splitlines()
    assert len(commands) == 7
    again = [
        subprocess.run(c, shell=True, cwd=project.root, env=project.env, capture_output=True)
        for c in commands
    ]
    assert {h for done in again for h in headings(done.stderr.decode())} == set(headings(report))
    assert all(verdict(done.stderr.decode())[0] <= 2 for done in again)
