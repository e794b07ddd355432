"""The watcher keeps installed packages imported, but only while that changes nothing."""

import ast
import os
import signal
import sys

import pytest

from tests.runner.harness import is_alive, until, verdict

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="other systems restart")
SITE = "../site-packages"


@pytest.fixture
def rerun(project):
    """Return a function that saves the test module and returns what its test then noted."""
    project.write(f"{SITE}/library.py", "import os\nPID = os.getpid()\nVALUE = 1\n")
    project.env["PYTHONPATH"] = str((project.root / SITE).resolve())
    watchers = []

    def save(expression, head="import library", flags=()):
        project.one_test("test_a.py", f"note({expression})", head=head)
        watchers[:] = watchers or [project.start("--watch", *flags)]
        save.output = watchers[0].result()
        assert verdict(save.output) == (1, "OK"), save.output
        return project.take_notes()[-1]

    save.watchers = watchers
    save.wait = lambda: watchers[0].result()
    return save


IS_WARM = "library.PID != os.getpid()"


def test_installed_modules_stay_warm_and_keep_no_state(rerun):
    assert rerun(IS_WARM) == "False"
    assert rerun(f"setattr(library, 'VALUE', 2) or {IS_WARM}") == "True"
    assert rerun("library.VALUE") == "1"


@pytest.mark.slow
def test_an_installed_launcher_that_tests_import_too_gives_no_warning(project):
    project.write(f"{SITE}/tool/__init__.py")
    project.write(
        f"{SITE}/tool/run.py", "from kit.testing import main\nif __name__ == '__main__': main()"
    )
    project.env["PYTHONPATH"] = str((project.root / SITE).resolve())
    project.one_test("test_a.py", head="import tool.run")
    watcher = project.start("--watch", via=("-m", "tool.run"))
    watcher.result()
    watcher.type("\n")
    assert verdict(watcher.result()) == (1, "OK")
    assert "Warning" not in watcher.output


def test_cold_keeps_nothing_warm(rerun):
    assert [rerun(IS_WARM, flags=["--cold"]), rerun(IS_WARM)] == ["False", "False"]


def test_a_changed_package_is_imported_again(project, rerun):
    assert [rerun("library.VALUE"), rerun(IS_WARM)] == ["1", "True"]
    project.write(f"{SITE}/library.py", "import os\nPID = os.getpid()\nVALUE = 2\n")
    assert rerun("library.VALUE") == "2"
    assert "An installed package has changed" in rerun.output
    assert rerun(IS_WARM) == "True"


@pytest.mark.slow
def test_a_package_that_starts_a_thread_is_not_forked(project, rerun):
    project.write(
        f"{SITE}/threaded.py",
        """
        import threading, time
        thread = threading.Thread(target=time.sleep, args=(999,), daemon=True)
        thread.start()
        """,
    )
    head = "import threaded, library"
    rerun("0", head)
    assert rerun(f"(threaded.thread.is_alive(), {IS_WARM})", head) == "(True, True)"
    assert "threaded starts a thread" in rerun.output


def test_a_package_that_imports_the_project_is_not_kept(project, rerun):
    project.write(
        f"{SITE}/framework.py",
        "try:\n    from config import VALUE\nexcept ImportError:\n    VALUE = 0",
    )
    project.write("config.py", "VALUE = 1")
    assert rerun("framework.VALUE", "import framework") == "1"
    project.write("config.py", "VALUE = 2")
    rerun.wait()
    assert project.notes() == ["2"]


@pytest.mark.slow
def test_a_package_sees_variables_that_the_project_sets_before_importing_it(project, rerun):
    project.write(f"{SITE}/tuned.py", "import os\nMODE = os.environ.get('MODE')")
    assert [rerun("tuned.MODE", "import tuned") for _ in range(2)] == ["None", "None"]
    for mode in ("fast", "slow"):
        assert rerun("tuned.MODE", f"os.environ['MODE'] = '{mode}'; import tuned") == mode


@pytest.mark.slow
def test_a_new_project_file_shadows_a_warm_module(project, rerun):
    assert [rerun("0"), rerun(IS_WARM), rerun("library.VALUE")] == ["0", "True", "1"]
    project.write("library.py", "VALUE = 'mine'")
    rerun.wait()
    assert project.notes() == ["mine"]


@pytest.mark.parametrize("exists_from_the_start", [True, False])
@pytest.mark.slow
def test_a_warm_package_never_hides_a_module_beside_the_tests(project, exists_from_the_start):
    def write_the_module():
        project.write("tests/fixtures.py", "VALUE = 1")

    project.one_test("tests/test_b.py", head="import testtools")  # which imports `fixtures`
    if exists_from_the_start:
        write_the_module()
    watcher = project.start("--watch")
    watcher.result()
    if not exists_from_the_start:
        write_the_module()
        watcher.result()
    for value in ("one", "two"):
        project.one_test("tests/test_a.py", f"note('{value}')", head="from fixtures import VALUE")
        assert verdict(watcher.result()) == (1, "OK")
    assert project.notes() == ["one", "two"]


@pytest.mark.slow
def test_a_package_that_ends_the_warm_process_costs_only_the_warmth(project, rerun):
    project.write(
        f"{SITE}/fragile.py",
        "import os, sys\nif 'test_a' not in sys.modules: os._exit(1)",
    )
    head = "import fragile, library"
    assert [rerun(IS_WARM, head) for _ in range(3)] == ["False"] * 3
    assert rerun.watchers[0].output.count("Imports cannot be kept warm here") == 1


@pytest.mark.slow
def test_a_package_that_needs_the_project_to_go_first_is_imported_in_each_run(project, rerun):
    project.write(f"{SITE}/needy/__init__.py", "import sys\nassert 'test_a' in sys.modules")
    project.write(f"{SITE}/needy/part.py")
    head = "import needy.part, library"
    assert [rerun(IS_WARM, head) for _ in range(2)] == ["False", "True"]


@pytest.mark.slow
def test_the_watcher_outlives_its_warm_process(rerun):
    rerun("0")
    warm_pid = int(rerun("library.PID"))
    os.kill(warm_pid, signal.SIGKILL)
    until(lambda: not is_alive(warm_pid))
    assert [rerun(IS_WARM) for _ in range(2)] == ["False", "True"]


@pytest.mark.parametrize("handler", ["signal.default_int_handler", "signal.SIG_IGN"])
@pytest.mark.slow
def test_a_save_ends_a_warm_run_that_hangs(project, rerun, handler):
    rerun("0")
    hang = (
        f"signal.signal(signal.SIGINT, {handler}); note((os.getpid(), {IS_WARM})); time.sleep(999)"
    )
    project.one_test("test_a.py", hang, head="import library, signal")
    pid, was_warm = ast.literal_eval(until(project.notes)[0])
    assert rerun(IS_WARM) == "True"
    assert was_warm
    assert not is_alive(pid)
