"""Any text can be a test's name: in rerun commands, selection, the history and JUnit."""

import json
import shlex
import subprocess

import pytest

from tests.runner.harness import junit_outcomes, verdict

NAMES = [
    "test_3",
    "test_3.11",
    "test_3[1]",
    "test_version[3.11]",
    "test_open[",
    "test_port:80",
    "test_a::b",
    "test_GET /api/v1/",
    "test_file.py",
    "test_back\\slash",
    "test_x (one.two)",
    'test_it\'s "$HOME" `id` *',
    "test_ends ",
    "test_ends.",
    "test_é☃",
    "test_line\nbreak\r\t",
    "test_\0\x1b[31m\ud800",
]
#: A test notes its number, and fails if $FAILING is empty or has that number.
SUITE = f"""
    class T(unittest.TestCase): pass
    for number, name in enumerate({NAMES!a}):
        def test(self, number=str(number)):
            note(number)
            self.assertNotIn(os.environ.get("FAILING", number), [number])
        setattr(T, name, test)
"""
EACH_ONCE = list(range(len(NAMES)))


def ran(project):
    return sorted(map(int, project.take_notes()))


def commands(report):
    return report.partition("To run again:\n")[2].partition("\n\n")[0].split("\n")


def arguments_of(command):
    return shlex.split(command)[3:]


@pytest.mark.parametrize("start", [[], ["test_a"]], ids=["by path", "dotted"])
def test_each_rerun_command_selects_its_own_test(project, any_mode, start):
    project.tests("test_a.py", SUITE)
    printed = commands(project.run(*any_mode, *start).stderr)
    assert ran(project) == EACH_ONCE
    assert len(printed) == len(NAMES)
    assert all(command.isprintable() for command in printed)
    # Named twice, a test runs twice. So one run shows that no name selects another's test.
    done = project.run(*(word for command in printed for word in arguments_of(command)))
    assert ran(project) == EACH_ONCE, done.stderr
    quoted = next(command for command in printed if "HOME" in command)
    subprocess.run(quoted, shell=True, cwd=project.root, env=project.env, capture_output=True)
    assert [NAMES[number] for number in ran(project)] == ['test_it\'s "$HOME" `id` *']


def test_listed_ids_and_headings_select_their_tests(project):
    project.tests("test_a.py", SUITE)
    ids = project.run("--list").stdout.splitlines()
    report = project.run(*ids).stderr
    assert ran(project) == EACH_ONCE, report
    headings = [line[6:] for line in report.splitlines() if line.startswith("FAIL: ")]
    report = project.run(*headings).stderr
    assert ran(project) == EACH_ONCE, report
    project.run("-k", r"line\nbreak", "-k", r"\x00", "-k", "*version[3.11]", "-k", r"\xe9\u2603")
    assert [NAMES[number][:6] for number in ran(project)] == [
        "test_v",
        "test_é",
        "test_l",
        "test_\0",
    ]


def test_a_scripts_own_tests_and_a_folder_called_test(project):
    project.tests(
        "test/test_a.py",
        SUITE + "    from kit.testing import main\n    __name__ == '__main__' and main()",
    )
    printed = commands(project.run(via=["test/test_a.py"]).stderr)
    project.take_notes()
    project.run(*(shlex.split(command)[2] for command in printed), via=["test/test_a.py"])
    assert ran(project) == EACH_ONCE
    project.run("test.test_a.T.test_3.11", "test.test_a.T.test_a::b")
    assert [NAMES[number] for number in ran(project)] == ["test_3.11", "test_a::b"]


def test_junit_keeps_each_name_whole(project, mode):
    project.tests("test_a.py", SUITE)
    project.run(*mode, "--junit-xml=junit.xml")
    expected = [*NAMES[:-1], r"test_\x00\x1b[31m\ud800"]
    outcomes = junit_outcomes(project.root / "junit.xml")
    assert outcomes == sorted(("test_a.T", name, ["failure"]) for name in expected)


def test_the_history_keeps_names_apart_that_begin_alike(project, any_mode):
    project.tests("test_a.py", SUITE)
    project.run(*any_mode)
    stored = json.loads((project.root / ".asynctest_kit_cache/history.json").read_text())
    assert stored["failed"] == sorted(f"test_a.T.{name}" for name in NAMES)
    project.take_notes()
    project.run(*any_mode, "--last-failed", env={"FAILING": "0"})
    assert ran(project) == EACH_ONCE
    project.run(*any_mode, "test_a.T.test_3.11", env={"FAILING": "0"})
    project.run(*any_mode, "--last-failed")
    assert [NAMES[number] for number in ran(project)] == ["test_3", "test_3.11"]


def test_odd_classes_backends_and_a_dead_worker(project):
    project.tests(
        "test_a.py",
        """
        from kit.testing import AsyncTestCase

        def fail(self): note(self.id()); self.fail()
        def make(name, base, **body): return type(name, (base,), {"__module__": __name__, **body})
        globals()["Py[3.11]"] = make("Py[3.11]", unittest.TestCase, **{"test_a.b": fail})
        Renamed = make("Other", unittest.TestCase, test_renamed=fail)
        class Loops(AsyncTestCase, backends=("asyncio", "trio")): pass
        setattr(Loops, "test_v[1.2]", fail)
        class Z(unittest.TestCase): pass
        setattr(Z, "test_1.2\\n", lambda self: note("dies") or os._exit(1))
        """,
    )
    printed = commands(project.run("-j1").stderr)
    expected = project.take_notes()
    assert len(printed) == len(expected) == 5
    for command in printed:
        assert verdict(project.run(*arguments_of(command)).stderr)[0] == 1, command
    assert project.notes() == expected


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("test_a.T.test_3.12", "T has no 'test_3.12'. Did you mean 'test_a.T.test_3.11'?"),
        (
            "v1.2/test_a.py",
            "There is no file or folder 'v1.2/test_a.py'. Did you mean 'test_a.py'?",
        ),
    ],
)
def test_a_wrong_odd_name_runs_no_other_test(project, typed, message):
    project.tests("test_a.py", SUITE)
    assert (project.run(typed).stderr, project.notes()) == (f"{message}\n", [])
