"""The flags and guarantees that concern the kit's own test cases."""

import pytest

from asynctest_kit import AsyncTestCase
from asynctest_kit.runner.collect.items import Item
from asynctest_kit.runner.collect.selection import unit_name
from tests.runner.harness import junit_outcomes, until, verdict


def async_test(project, body, options=""):
    project.tests(
        "test_a.py",
        f"""
        import asyncio, anyio, sniffio
        from kit.testing import AsyncTestCase, main

        class T(AsyncTestCase, {options}):
            async def test_it(self):
                {body}

        if __name__ == "__main__":
            main()
        """,
    )


@pytest.mark.parametrize("via", [("-m", "kit.testing"), ("test_a.py",)], ids=["module", "script"])
def test_backend_sets_the_default_and_k_selects_one(project, any_mode, via):
    async_test(project, "note(sniffio.current_async_library())")
    assert verdict(project.run(*any_mode, "--backend=asyncio,trio", via=via).stderr) == (2, "OK")
    assert sorted(project.take_notes()) == ["asyncio", "trio"]
    project.run(*any_mode, "--backend=asyncio", "--backend=trio", "-k", "trio", via=via)
    assert project.take_notes() == ["trio"]


def test_names_with_and_without_a_backend(project):
    async_test(project, "self.fail()", "backends=('asyncio', 'trio')")
    assert verdict(project.run("test_a.T.test_it", "--backend=uvloop").stderr)[0] == 2
    done = project.run("test_a.py::T::test_it[trio]")
    assert verdict(done.stderr) == (1, "FAILED (failures=1)")
    done = project.run("-k", "trio")
    assert "'test_a.py::T::test_it[trio]'" in done.stderr


@pytest.mark.parametrize(
    ("flag", "body"),
    [
        ("--timeout=50ms", "await asyncio.sleep(0.5)"),
        ("--max-block=50ms", "time.sleep(0.5)"),
        ("--check-leaks", "self.task = asyncio.create_task(asyncio.sleep(99))"),
    ],
)
def test_a_flag_fails_a_test_that_passes_without_it(project, any_mode, flag, body):
    async_test(project, body)
    assert project.run(*any_mode).returncode == 0
    done = project.run(*any_mode, flag)
    assert done.returncode == 1
    assert flag.partition("=")[0] in done.stderr.partition("To run again:")[2]


def test_the_class_wins_over_the_flag_and_the_flag_over_the_environment(project):
    async_test(project, "await asyncio.sleep(0.2)", "timeout=30")
    assert project.run("--timeout=10ms").returncode == 0
    async_test(project, "await asyncio.sleep(0.2)")
    assert project.run("--timeout=30", env={"ASYNC_TEST_TIMEOUT": "10ms"}).returncode == 0


@pytest.mark.slow
def test_a_class_with_one_loop_stays_in_one_worker(project):
    body = "note(os.getpid()); await asyncio.sleep(0.5)\n            test_2 = test_3 = test_it"
    async_test(project, body, "loop_scope='class'")
    assert verdict(project.run("-j2").stderr) == (3, "OK")
    assert len(set(project.notes())) == 1


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_ctrl_c_cancels_the_body_and_runs_the_cleanups(project, any_mode, backend):
    cleanup = "self.addCleanup(note, 'cleaned'); self.addAsyncCleanup(anyio.sleep, 0.01)"
    warm_up = "await anyio.sleep(0)"  # it imports anyio's backend, which Ctrl-C must not cut short
    async_test(project, f"{cleanup}; {warm_up}; note('began'); await anyio.sleep(999)")
    running = project.start(*any_mode, "--timeout=none", f"--backend={backend}")
    until(project.notes)
    running.ctrl_c()
    assert running.wait() == 130
    assert project.notes() == ["began", "cleaned"], running.output


@pytest.mark.slow
def test_a_test_stuck_in_an_executor_fails_and_the_runner_exits(project, mode):
    async_test(project, "await asyncio.to_thread(time.sleep, 999)")
    done = project.run(*mode, "--timeout=0.2")
    assert (done.returncode, verdict(done.stderr)[0]) == (1, 1)


@pytest.mark.slow
def test_a_worker_is_replaced_when_a_deadline_cannot_interrupt_it(project):
    deaf = "import signal; signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())"
    async_test(project, f"{deaf}; time.sleep(999)")
    project.one_test("test_b.py")
    done = project.run("-j1", "--timeout=0.2")
    assert verdict(done.stderr) == (2, "FAILED (errors=1)")
    assert "past its deadline" in done.stderr


def test_an_error_in_closing_the_sessions_loop_is_in_the_reports(project, mode):
    async_test(project, "await self.enterSharedContext(resource)", "loop_scope='session'")
    path = project.root / "test_a.py"
    resource = "@contextlib.asynccontextmanager\nasync def resource(): yield; raise OSError('own')"
    path.write_text(f"{path.read_text()}import contextlib\n{resource}\n")
    done = project.run(*mode, "--junit-xml=junit.xml")
    assert (done.returncode, verdict(done.stderr)) == (1, (1, "FAILED (errors=1)"))
    assert "To run again" not in done.stderr
    outcomes = [outcome[1:] for outcome in junit_outcomes(project.root / "junit.xml")]
    assert outcomes == [("tearDownSession", ["error"]), ("test_it", [])]


@pytest.mark.parametrize(("scope", "units"), [("test", 4), ("module", 1), ("session", 2)])
def test_tests_that_share_a_loop_stay_together(scope, units):
    class A(AsyncTestCase, loop_scope=scope):
        def test_1(self): ...
        def test_2(self): ...

    class B(A): ...

    tests = [cls(name) for cls in (A, B) for name in ("test_1", "test_2")]
    assert len({unit_name(Item(test, None)) for test in tests}) == units
