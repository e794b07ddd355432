"""-j: sharing the work, and surviving the workers."""

import signal
import sys
from collections import Counter

import pytest

from asynctest_kit.runner.parallel.schedule import Job, Schedule
from tests.runner.harness import is_alive, junit_outcomes, until, verdict

HOLD_THE_GIL = "import ctypes; ctypes.PyDLL(None).sleep(999)"


def meet(name, other):
    """Return a line that goes on only once the other test has begun."""
    return f"open('{name}', 'w').close()\nwhile not os.path.exists('{other}'): time.sleep(0.01)\n"


def test_tests_run_at_once_and_their_output_is_not_interleaved(project):
    for me, other in ("ab", "ba"):
        body = f"print('{me}1', flush=True)\n{meet(me, other)}os.system('echo {me}2')"
        project.one_test(f"test_{me}.py", body, head="print('imported')")
    done = project.run("-j2")
    assert done.returncode == 0
    assert done.stdout.split()[2:] in (["a1", "a2", "b1", "b2"], ["b1", "b2", "a1", "a2"])
    assert done.stdout.split()[:2] == ["imported"] * 2


def test_each_fixture_and_test_runs_once(project):
    methods = "".join(f"    def test_{n}(self): note(self.id())\n" for n in range(50))
    fixtures = "".join(
        f"    @classmethod\n    def {name}(cls): note(f'{name} {{cls}}')\n"
        for name in ("setUpClass", "tearDownClass")
    )
    classes = f"class Free(unittest.TestCase):\n{methods}class Bound(Free):\n{fixtures}"
    module = "def setUpModule(): note('up')\ndef tearDownModule(): note('down')\n"
    project.tests("test_a.py", classes)
    project.tests("test_b.py", module + classes)
    project.run()
    serial = Counter(project.take_notes())
    assert verdict(project.run("-j3", "--shuffle").stderr) == (200, "OK")
    assert Counter(project.notes()) == serial
    assert set(serial.values()) == {1}


@pytest.mark.parametrize(
    ("death", "message"),
    [
        ("os._exit(0)", "exited with status 0"),
        ("import ctypes; ctypes.string_at(0)", "killed by SIGSEGV"),
        ("os.kill(os.getpid(), 9)", "killed by SIGKILL"),
        ("os.fork() or time.sleep(999); os._exit(3)", "exited with status 3"),
        pytest.param(HOLD_THE_GIL, 'test_a.py", line 11 in test_2', marks=pytest.mark.slow),
        pytest.param(
            "import ctypes; ctypes.CDLL(None).pause()",
            "--wedge-timeout of 2 s",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_dead_worker_costs_one_test(project, death, message):
    project.tests(
        "test_a.py",
        f"""
        class T(unittest.TestCase):
            @classmethod
            def setUpClass(cls): pass
            def test_1(self): note(1)
            def test_3(self): note(3)
            def test_2(self): print("last words"); {death}
        """,
    )
    done = project.run("-j2", "--wedge-timeout=2")
    assert verdict(done.stderr) == (3, "FAILED (errors=1)")
    error = done.stderr.partition("ERROR: test_2 (test_a.T.test_2)")[2]
    assert message in error
    assert "last words" in error
    assert "-j1 test_a.py::T::test_2" in error
    assert project.notes() == ["1", "3"]


@pytest.mark.slow
def test_a_worker_that_holds_the_gil_is_ended_without_a_flag(project):
    project.one_test("test_a.py", HOLD_THE_GIL)
    project.one_test("test_b.py", "time.sleep(3)")
    code = (
        "from asynctest_kit.runner import main; from asynctest_kit.runner.parallel import pool;"
        "pool._SILENCE_SECONDS = 2; main()"
    )
    done = project.run("-j2", via=("-c", code))
    assert verdict(done.stderr) == (2, "FAILED (errors=1)")
    assert "in C code that let nothing else run" in done.stderr


@pytest.mark.parametrize(
    ("fixture", "ran"),
    [
        ("setUpClass", ["B", "other"]),
        ("tearDownClass", ["A", "B", "other"]),
        ("setUpModule", ["other"]),
        ("tearDownModule", ["A", "B", "other"]),
    ],
)
def test_a_death_in_a_fixture_is_that_fixtures_error(project, fixture, ran):
    project.tests(
        "test_a.py",
        f"""
        def step(name):
            if name == {fixture!r}: os._exit(1)
        def setUpModule(): step("setUpModule")
        def tearDownModule(): step("tearDownModule")
        class A(unittest.TestCase):
            @classmethod
            def setUpClass(cls): step("setUpClass")
            @classmethod
            def tearDownClass(cls): step("tearDownClass")
            def test_it(self): note("A")
        class B(unittest.TestCase):
            def test_it(self): note("B")
        """,
    )
    project.one_test("test_b.py", "note('other')")
    done = project.run("-j1")
    assert verdict(done.stderr) == (len(ran), "FAILED (errors=1)")
    assert f"ERROR: {fixture} (test_a" in done.stderr
    assert project.notes() == ran


def test_a_death_during_an_import_costs_that_module(project):
    project.write("test_a.py", "import os; os._exit(0)")
    project.write("test_b.py", "import ctypes; ctypes.string_at(0)")
    project.one_test("test_c.py")
    done = project.run("-j2")
    assert verdict(done.stderr) == (3, "FAILED (errors=2)")
    assert 'test_b.py", line 1' in done.stderr


def test_a_death_inside_a_custom_suite_accounts_for_all_its_tests(project):
    project.tests(
        "test_a.py",
        """
        class T(unittest.TestCase):
            def test_1(self): pass
            def test_2(self): os._exit(0)
            def test_3(self): pass
        class Suite(unittest.TestSuite):
            def run(self, result): return super().run(result)
        def load_tests(loader, tests, pattern): return Suite(tests)
        """,
    )
    project.run("-j2", "--junit-xml=junit.xml")
    outcomes = [outcome for *_, outcome in junit_outcomes(project.root / "junit.xml")]
    assert outcomes == [[], ["error"], ["error"]]


def test_workers_that_cannot_start_fail_the_run(project):
    project.one_test("test_a.py")
    project.write(
        "run.py",
        """
        import os
        from kit.testing import main
        assert not os.environ.get("STARTED"), "only once"
        os.environ["STARTED"] = "1"
        main()
        """,
    )
    done = project.run("-j2", via=("run.py",))
    assert done.returncode == 1
    assert "AssertionError: only once" in done.stderr


def test_tests_generated_from_a_set_agree_between_workers(project):
    project.tests(
        "test_a.py",
        """
        class T(unittest.TestCase): pass
        for n, word in enumerate(set("abcdefghijklmnop")):
            def test(self, word=word):
                assert "PYTHONHASHSEED" not in os.environ
                note(word); time.sleep(0.03)
            setattr(T, f"test_{n}", test)
        """,
    )
    assert project.run("-j2").returncode == 0
    assert "".join(sorted(project.notes())) == "abcdefghijklmnop"


def test_workers_that_find_different_tests_say_so(project):
    project.one_test("test_a.py")
    project.tests(
        "test_b.py",
        """
        class T(unittest.TestCase): pass
        setattr(T, f"test_{os.getpid()}", lambda self: None)
        """,
    )
    done = project.run("-j2")
    assert done.returncode == 1
    assert "The workers found different tests" in done.stderr


@pytest.mark.slow
def test_failfast_stops_a_busy_worker(project):
    project.one_test("test_a.py", meet("a", "b") + "self.fail()")
    project.one_test("test_b.py", "note(os.getpid())\n" + meet("b", "a") + "time.sleep(999)")
    project.one_test("test_c.py", "note('too late')")
    done = project.run("-j2", "-f")
    assert (done.returncode, verdict(done.stderr)) == (1, (1, "FAILED (failures=1)"))
    (pid,) = project.notes()
    assert not is_alive(pid)


@pytest.mark.parametrize("ending", [pytest.param("ctrl-c", marks=pytest.mark.slow), "kill"])
def test_no_process_is_left_behind(project, ending):
    if ending == "kill" and sys.platform != "linux":
        pytest.skip("only Linux ends a stuck process when its parent is killed")
    stubborn = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN); "
    child = "import subprocess; note(subprocess.Popen(['sleep', '999']).pid); "
    for name in ("test_a.py", "test_b.py"):
        project.one_test(name, f"{stubborn}{child}note(os.getpid()); {HOLD_THE_GIL}")
    running = project.start("-j2")
    until(lambda: len(project.notes()) == 4)
    if ending == "kill":
        running.process.send_signal(signal.SIGKILL)
    else:
        running.ctrl_c()
        assert running.wait() == 130
    until(lambda: not any(map(is_alive, project.notes())))


def test_tests_that_meddle_with_the_process_end_as_in_a_serial_run(project, mode):
    project.tests(
        "test_a.py",
        """
        import multiprocessing, signal, threading
        from unittest import mock

        class T(unittest.TestCase):
            def test_1_threads(self): self.assertEqual(threading.active_count(), 1)
            def test_2_signals(self):
                signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
                os.kill(os.getpid(), signal.SIGUSR1)
                signal.sigwait([signal.SIGUSR1])
            def test_multiprocessing(self):
                for method in multiprocessing.get_all_start_methods():
                    with multiprocessing.get_context(method).Pool(1) as pool:
                        self.assertEqual(pool.apply(abs, [-1]), 1)
            def test_input(self): self.assertEqual(sys.stdin.read(), "")
            def test_binary_output(self): os.write(2, bytes([0xB3, 0x29, 0x01, 0x0A]))

        class Patched(unittest.TestCase):
            @classmethod
            def setUpClass(cls):
                for name in ("builtins.open", "json.dumps", "os.write", "os.fstat", "sys.stdout"):
                    cls.enterClassContext(mock.patch(name, None))
            def test_slow(self): time.sleep(0.5)
            def test_fails(self): self.fail("as it should")
        """,
    )
    done = project.run(*mode, errors="replace")
    assert verdict(done.stderr) == (7, "FAILED (failures=1)"), done.stderr


def test_interpreter_flags_reach_the_workers(project):
    project.one_test("test_a.py", "import warnings; warnings.warn('old')")
    done = project.run("-jauto", via=("-W", "error::UserWarning", "-m", "kit.testing"))
    assert verdict(done.stderr) == (1, "FAILED (errors=1)")


def jobs(count):
    return [Job(str(n), str(n), "", "", [str(n)]) for n in range(count)]


def test_slow_tests_are_handed_out_first():
    schedule = Schedule(jobs(4), {"2": 9.0, "3": 1.0}, workers=2)
    assert [schedule.take(1, 1.0)[0].key for _ in range(4)] == ["2", "3", "0", "1"]


def test_only_quick_tests_are_batched():
    schedule = Schedule(jobs(1000), {}, workers=2)
    assert len(schedule.take(last_size=8, last_seconds=0.001)) == 16
    assert len(schedule.take(last_size=8, last_seconds=2.0)) == 1


@pytest.mark.parametrize("folder", ["kit", "unittest", "asynctest_kit"])
def test_a_crash_shows_the_projects_frames_whatever_its_folders_are_called(project, folder):
    project.one_test(f"suite/{folder}/test_a.py", "os.abort()")
    report = project.run("-j1").stderr
    crashed = report.partition("Current thread")[2].partition("\n\n")[0]
    frames = [line for line in crashed.splitlines() if line.startswith("  File ")]
    assert len(frames) == 1, report
    assert f"suite/{folder}/test_a.py" in frames[0]
