"""Ctrl-C, --failfast, stuck threads, and tests that try to end the process."""

import pytest

from tests.runner.harness import is_alive, junit_outcomes, until, verdict

WAITS = """
    class T(unittest.TestCase):
        @classmethod
        def tearDownClass(cls): note("torn down")
        def test_1(self):
            note(os.getpid())
            while not os.path.exists("go"): time.sleep(0.01)
            time.sleep(0.5)
        def test_2(self): note("second")
"""


def test_ctrl_c_closes_fixtures_and_reports(project, mode):
    project.tests("test_a.py", WAITS)
    running = project.start(*mode, "--junit-xml=junit.xml")
    (pid,) = until(project.notes)
    running.ctrl_c()
    assert running.wait() == 130
    assert project.notes() == [pid, "torn down"]
    assert "INTERRUPTED: test_1" in running.output
    assert junit_outcomes(project.root / "junit.xml") == [("test_a.T", "test_1", ["error"])]
    assert not is_alive(pid)


def test_catch_lets_the_test_finish(project, any_mode):
    project.tests("test_a.py", WAITS)
    running = project.start(*any_mode, "-c")
    until(project.notes)
    running.ctrl_c()
    project.write("go")
    assert running.wait() == 130
    assert verdict(running.output) == (1, "INTERRUPTED (not run=1)")


def test_a_test_that_raises_keyboard_interrupt_stops_the_run(project, mode):
    project.one_test("test_a.py", "raise KeyboardInterrupt")
    done = project.run(*mode)
    assert done.returncode == 130
    assert "INTERRUPTED: test_it" in done.stderr


def test_failfast(project):
    project.one_test("test_a.py", "self.fail()")
    project.one_test("test_b.py")
    assert verdict(project.run("-f").stderr) == (1, "FAILED (failures=1)")


@pytest.mark.parametrize(
    "start",
    [
        "import threading; threading.Thread(target=time.sleep, args=(999,)).start()",
        "import concurrent.futures as f; f.ThreadPoolExecutor().submit(time.sleep, 999)",
    ],
    ids=["thread", "executor"],
)
@pytest.mark.slow
def test_the_runner_exits_though_a_thread_is_stuck(project, mode, start):
    project.one_test("test_a.py", f"import atexit; atexit.register(note, 'atexit'); {start}")
    done = project.run(*mode)
    assert done.returncode == 0
    assert "Exiting without thread" in done.stderr
    assert project.notes() == ["atexit"]


def test_os_exit_is_never_green(project):
    project.one_test("test_a.py", "os._exit(0)")
    done = project.run()
    assert (done.returncode, verdict(done.stderr)) == (1, (1, "FAILED (errors=1)"))


def test_sys_exit_in_a_fixture_is_an_error_and_the_rest_runs(project, any_mode):
    project.one_test("test_a.py", "note('a')", head="def setUpModule(): sys.exit(0)")
    project.one_test("test_b.py", "note('b')")
    done = project.run(*any_mode)
    assert verdict(done.stderr) == (1, "FAILED (errors=1)")
    assert project.notes() == ["b"]


@pytest.mark.parametrize(
    "start",
    [
        "multiprocessing.Process(target=time.sleep, args=(999,)).start()",
        "type(self).pool = futures.ProcessPoolExecutor(1); self.pool.submit(time.sleep, 999)",
    ],
    ids=["process", "executor"],
)
@pytest.mark.slow
def test_the_runner_exits_though_a_process_is_stuck(project, mode, start):
    body = f"{start}\nnote(multiprocessing.active_children()[0].pid)"
    project.one_test("test_a.py", body, "import multiprocessing; from concurrent import futures")
    done = project.run(*mode)
    assert done.returncode == 0, done.stderr
    assert "Killing process" in done.stderr
    assert "Exiting without thread" not in done.stderr
    assert not is_alive(project.notes()[0])


def test_a_process_that_the_project_stops_at_exit_is_left_to_it(project):
    project.one_test("test_a.py", head="import multiprocessing as m; manager = m.Manager()")
    done = project.run()
    assert (done.returncode, done.stderr.splitlines()[-1]) == (0, "OK")


@pytest.mark.slow
def test_the_wedge_timeout_covers_a_workers_exit(project):
    project.one_test("test_a.py", "import atexit; atexit.register(time.sleep, 999)")
    done = project.run("-j1", "--wedge-timeout=2")
    assert verdict(done.stderr) == (1, "FAILED (errors=1)")
    assert "ERROR: a worker's exit" in done.stderr


@pytest.mark.parametrize(
    ("ending", "status"), [("sys.exit()", 0), ("sys.exit(3)", 3), ("return", 0), ("1 / 0", 1)]
)
def test_a_process_that_a_test_forks_runs_no_other_test(project, any_mode, ending, status):
    body = f"if not os.fork(): {ending}\nnote(os.waitstatus_to_exitcode(os.wait()[1]))"
    project.one_test("test_a.py", body)
    project.one_test("test_b.py", "note('b')")
    done = project.run(*any_mode)
    assert verdict(done.stderr) == (2, "OK")
    assert sorted(project.notes()) == [str(status), "b"]
    assert ("ZeroDivisionError" in done.stderr) == (status == 1)


def test_a_crash_in_a_serial_run_names_the_test(project):
    project.one_test("test_a.py", "import ctypes; ctypes.string_at(0)")
    done = project.run()
    assert done.returncode != 0
    assert "in test_it" in done.stderr


def test_os_exit_in_a_fixture_offers_no_false_command(project):
    project.one_test("test_a.py", head="def setUpModule(): os._exit(0)")
    done = project.run()
    assert (done.returncode, "in setUpModule" in done.stderr) == (1, True)
    assert "To run again" not in done.stderr


def test_a_second_ctrl_c_cuts_the_teardown_short_and_keeps_the_report(project):
    head = "def tearDownModule(): note('began'); raise KeyboardInterrupt"
    project.one_test("test_a.py", "raise KeyboardInterrupt", head=head)
    done = project.run()
    assert (done.returncode, project.notes()) == (130, ["began"])
    assert "INTERRUPTED: test_it" in done.stderr
