"""-j when the machine or the suite works against it. The run must end, and not green."""

import sys

import pytest

from tests.runner.harness import is_alive, until, verdict


def launcher(project, text):
    project.write("../run.py", f"{text}\nimport sys, kit.testing\nkit.testing.main(argv=sys.argv)")
    return ["../run.py"]


def test_too_many_workers_for_the_limit_on_files(project):
    project.one_test("test_a.py")
    via = launcher(project, "import resource; resource.setrlimit(resource.RLIMIT_NOFILE, (24, 24))")
    done = project.run("-j30", via=via)
    assert done.returncode == 1
    assert "A worker could not be started" in done.stderr
    assert "Try a lower -j." in done.stderr


def test_a_replacement_that_cannot_import_leaves_no_test_unaccounted_for(project):
    project.one_test("test_a.py", "os.mkdir('died'); os._exit(3)")
    project.one_test("test_b.py", head="if os.path.exists('died'): os._exit(4)")
    done = project.run("-j1")
    assert done.returncode == 1
    assert "No worker is left, so the remaining tests did not run." in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
@pytest.mark.slow
def test_a_test_that_closes_the_workers_pipe(project):
    project.one_test(
        "test_a.py",
        """
        for number in range(3, 20):
            path = f"/proc/self/fd/{number}"
            if "pipe:" in os.path.realpath(path) and os.lstat(path).st_mode & 0o200:
                os.close(number)
        time.sleep(999)
        """,
    )
    project.one_test("test_b.py", "note('ran')")
    report = project.run("-j1").stderr
    assert verdict(report) == (2, "FAILED (errors=1)")
    assert "its pipe to the runner had been closed" in report
    assert project.notes() == ["ran"]


@pytest.mark.slow
def test_a_slow_test_is_named_while_it_runs(project):
    project.one_test("test_a.py", "while not os.path.exists('go'): time.sleep(0.01)")
    via = launcher(
        project, "import asynctest_kit.runner.parallel.pool as p; p._MENTION_SECONDS = 1"
    )
    running = project.start("-j1", via=via)
    running.expect("Still running after 1 s: test_a.T.test_it")
    project.write("go")
    assert running.wait() == 0


def test_a_second_ctrl_c_kills_a_worker_that_ignores_the_first(project):
    project.one_test(
        "test_a.py",
        """
        import signal
        signal.signal(signal.SIGINT, lambda *_: note("ignored"))
        note(os.getpid())
        time.sleep(999)
        """,
    )
    patient = "import asynctest_kit.runner.parallel.pool as p; p._CLEANUP_SECONDS = 999"
    running = project.start("-j1", via=launcher(project, patient))
    [pid] = until(project.notes)
    running.ctrl_c()
    until(lambda: "ignored" in project.notes())
    running.ctrl_c()
    assert running.wait() == 130
    assert not is_alive(pid)


def test_what_the_interpreter_prints_as_it_starts_is_no_event(project):
    project.write("../site/sitecustomize.py", "print('hello', flush=True)")
    project.one_test("test_a.py")
    done = project.run("-j2", env={"PYTHONPATH": str(project.root.parent / "site")})
    assert verdict(done.stderr) == (1, "OK")


def test_a_hash_seed_of_the_users_own_reaches_the_tests(project):
    project.one_test("test_a.py", "note(os.environ['PYTHONHASHSEED']); note(hash('tea'))")
    for flags in ([], ["-j1"]):
        project.run(*flags, env={"PYTHONHASHSEED": "7"})
    notes = project.notes()
    assert notes[0] == "7"
    assert notes[:2] == notes[2:]
