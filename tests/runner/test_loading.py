"""Odd layouts, wrong names and broken modules: each gives tests or a reason, never silence."""

import os

import pytest

from tests.runner.harness import PRELUDE, refusal_of, verdict

# Root can read any folder, so the refusal is made at the system call.
WITH_LOCKED_FOLDERS = """
import os
from kit.testing import main
scandir = os.scandir
def refusing(path):
    if "locked" in os.path.basename(path):
        raise PermissionError(13, "Permission denied", path)
    return scandir(path)
os.scandir = refusing
main()
"""


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-t", "nowhere"], "There is no folder 'nowhere'."),
        (["notes.txt"], "'notes.txt' does not name a Python file."),
        ([""], "A test name is empty."),
        (["test_a.LIMIT"], "'test_a.LIMIT' is not a test, a TestCase class or a suite."),
        (["test_a.Helper"], "'test_a.Helper' is not a test, a TestCase class or a suite."),
        (["zzzzzz"], "There is no module, file or folder 'zzzzzz'. --list shows"),
        (["test.nothing.here"], "has no 'nothing'"),
    ],
)
def test_a_name_that_leads_to_no_test(project, any_mode, arguments, message):
    project.one_test("test_a.py", head="LIMIT = 3\nclass Helper: pass")
    project.write("notes.txt")
    project.write("test/data.txt")
    done = project.run(*arguments, *any_mode)
    assert done.returncode == 1
    assert message in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("discover a b c d", "discover takes at most"),
        ("-s . test_a", "either test names or --start-directory"),
        ("--watch --list", "cannot be combined with --list"),
        ("--durations few", "'few' is not a whole number"),
    ],
)
def test_flags_that_make_no_sense(capsys, arguments, message):
    assert message in refusal_of(arguments.split(), capsys)


def test_a_packages_init_file_names_the_package(project):
    project.one_test("shop/__init__.py", "note(__name__)")
    project.one_test("shop/test_other.py", "note(__name__)")
    assert verdict(project.run("shop/__init__.py").stderr) == (1, "OK")
    assert project.notes() == ["shop"]


def test_a_dotted_package_with_no_tests_of_its_own_is_searched(project):
    project.write("shop/__init__.py")
    project.write("shop/tests/__init__.py")
    project.one_test("shop/tests/test_cart.py", "note(__name__)")
    assert verdict(project.run("shop.tests").stderr) == (1, "OK")
    assert project.notes() == ["shop.tests.test_cart"]


def test_a_link_that_leads_back_runs_nothing_twice(project):
    project.one_test("tests/test_a.py")
    os.symlink(project.root, project.root / "tests/everything")
    assert verdict(project.run().stderr) == (1, "OK")


@pytest.mark.parametrize(("is_package", "count"), [(False, 1), (True, 2)])
def test_build_output_is_passed_over_unless_it_is_a_package(project, is_package, count):
    project.one_test("test_a.py")
    project.one_test("build/test_b.py")
    if is_package:
        project.write("build/__init__.py")
    assert verdict(project.run().stderr) == (count, "OK")


def test_a_folder_that_cannot_be_read_matters_only_if_it_may_hold_tests(project):
    project.write("../launch.py", WITH_LOCKED_FOLDERS)
    project.one_test("test_a.py")
    project.write("locked_database/data")
    assert verdict(project.run(via=["../launch.py"]).stderr) == (1, "OK")
    assert "Did you mean 'test_a.py'?" in project.run("test_b.py", via=["../launch.py"]).stderr
    project.one_test("locked_tests/test_b.py")
    done = project.run(via=["../launch.py"])
    assert done.returncode == 1
    assert "locked_tests' cannot be read." in done.stderr


def test_files_with_no_importable_name_stay_apart(project):
    for folder in ("v1.2", "v1-2.", "../elsewhere.d"):
        project.one_test(f"{folder}/test_a.b.py", f"note('{folder}')")
    project.one_test("v1.2/test_a_b.py", "note('twin')")
    project.one_test("v1.2/test_a.b_.py", "note('triplet')")
    project.one_test("v1.2/test_a-b.c.py", "note('dash')")
    project.one_test("v1.2/test_a_b.c.py", "note('underscore')")
    assert verdict(project.run(".", "../elsewhere.d").stderr) == (7, "OK")
    assert len(set(project.notes())) == 7


def test_a_module_that_skips_itself(project, any_mode):
    project.tests("test_a.py", "raise unittest.SkipTest('no database here')")
    done = project.run("-v", *any_mode)
    assert (done.returncode, verdict(done.stderr)) == (0, (1, "OK (skipped=1)"))
    assert "no database here" in done.stderr


def test_load_tests_that_forgets_its_return_is_an_error(project):
    project.one_test("test_a.py", head="def load_tests(loader, tests, pattern): pass")
    for name in ("test_a.py", "test_a"):
        assert "test_a.load_tests returned None, not a suite" in project.run(name).stderr


@pytest.mark.parametrize("name", ["test_a", "test_a.py"])
def test_ctrl_c_during_an_import_is_an_interruption(project, name):
    project.write("test_a.py", "raise KeyboardInterrupt")
    done = project.run(name)
    assert (done.returncode, verdict(done.stderr)) == (130, (0, "INTERRUPTED"))


def test_a_from_import_of_another_folders_neighbour_is_caught(project):
    for folder in "ab":
        project.write(f"{folder}/solution.py", f"ANSWER = '{folder}'")
        project.one_test(f"{folder}/test_{folder}.py", head="from solution import ANSWER")
    report = project.run().stderr
    assert verdict(report) == (2, "FAILED (errors=1)")
    assert "`import solution` would give a/solution.py" in report


def test_a_scripts_own_names_and_its_ready_made_suite(project):
    project.write(
        "run.py",
        PRELUDE
        + """
from kit.testing import main
class T(unittest.TestCase):
    def test_one(self): note(1)
    def test_two(self): note(2)
all = unittest.TestSuite([T("test_two")])
main()
""",
    )
    for arguments in ([], ["T.test_one"], ["all"]):
        assert verdict(project.run(*arguments, via=["run.py"]).stderr) == (1, "OK")
    assert project.notes() == ["2", "1", "2"]


def test_the_command_for_a_generated_test_keeps_the_discovery_flags(project):
    project.tests(
        "src/check_a.py",
        """
        def generated(): assert False
        def load_tests(*_): return unittest.TestSuite([unittest.FunctionTestCase(generated)])
        """,
    )
    report = project.run("-s", "src", "-t", "src", "-p", "check*.py").stderr
    arguments = report.partition("To run again:\n")[2].splitlines()[0].replace("'", "").split()[3:]
    assert verdict(project.run(*arguments).stderr) == (1, "FAILED (failures=1)")
