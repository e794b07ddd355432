"""--autoreload, with real edits: what starts a run, what it selects, and what it survives."""

import os
import shutil
import signal

import pytest

from tests.runner.harness import is_alive, until, verdict

OK = (1, "OK")


@pytest.fixture
def app(project):
    project.one_test("test_app.py", "note(app.VALUE)", head="import app")
    return project.write("app.py", "VALUE = 1\n")


def watch(project, *flags, **options):
    watcher = project.start("--watch", *flags, **options)
    watcher.result()
    project.take_notes()
    return watcher


def save_by_rename(path, text):
    draft = path.with_name(f"{path.name}.tmp")
    draft.write_text(text)
    draft.replace(path)


def save_as_vim_does(path, text):
    backup = path.rename(path.with_name(f"{path.name}~"))
    path.write_text(text)
    path.chmod(0o644)
    backup.unlink()


@pytest.mark.parametrize(
    "flags",
    [(), ("--cold",), pytest.param(("-j2",), marks=pytest.mark.slow)],
    ids=["warm", "cold", "parallel"],
)
def test_one_run_for_each_save_however_it_is_made(project, app, flags):
    watcher = watch(project, *flags)
    for value, save in enumerate((type(app).write_text, save_by_rename, save_as_vim_does), 2):
        save(app, f"VALUE = {value}\n")
        output = watcher.result()
        assert "Changed: app.py\n" in output
        assert verdict(output) == OK
    watcher.type("\n")
    assert "] Enter\nRunning all the tests." in watcher.result()
    assert project.notes() == ["2", "3", "4", "4"]


@pytest.mark.slow
def test_saves_of_one_size_and_time_never_run_stale_code(project, app):
    project.one_test(
        "test_app.py",
        """
        import subprocess, app
        seen = subprocess.getoutput(f"{sys.executable} -c 'import app; print(app.VALUE)'")
        note(f"{app.VALUE} {seen}")
        """,
    )

    def save(value):
        draft = project.write("draft", f"VALUE = {value}\n")
        os.utime(draft, (1e9, 1e9))
        draft.replace(app)

    save(1)
    project.run()
    save(2)
    watcher = project.start("--watch")
    for value in (3, 4):
        watcher.result()
        save(value)
    watcher.result()
    assert project.notes() == ["1 1", "2 2", "3 3", "4 4"]


@pytest.mark.slow
def test_new_and_deleted_tests_and_folders(project, app):
    watcher = watch(project)
    project.one_test("../new/deep/test_new.py", "note('new')")
    shutil.move(project.root.parent / "new", project.root)
    assert verdict(watcher.result()) == OK
    project.one_test("new/deep/test_new.py", "note('edited')")
    assert verdict(watcher.result()) == OK
    shutil.move(project.root / "new", project.root.parent)
    assert verdict(watcher.result()) == OK
    assert project.notes() == ["new", "edited", "1"]


def test_extra_paths_count_and_by_products_do_not(project, app):
    project.write("env/pyvenv.cfg")
    project.write("data/page.html")
    outside = project.write("../settings.ini")
    flags = ("--watch-path=data", "--watch-path=../settings.ini", "--junit-xml=data/junit.xml")
    watcher = watch(project, *flags, "--watch-ignore=generated")
    ignored = ["env/lib.py", ".git/x.py", "README.md", "data/.page.swp", "data/page.html~"]
    for name in [*ignored, "generated/x.py", "../beside.ini"]:
        project.write(name, "x")
    project.write("data/page.html", "new")
    assert "Changed: data/page.html\nRunning all the tests" in watcher.result()
    save_by_rename(outside, "new")
    assert "Changed: ../settings.ini\n" in watcher.result()
    assert len(project.notes()) == 2


def test_a_module_from_outside_the_folder_is_watched_even_if_it_is_broken(project):
    library = project.write("../library/shared.py", "def broken(:")
    project.env["PYTHONPATH"] = str(library.parent)
    project.one_test("test_a.py", head="import shared")
    watcher = watch(project)
    library.write_text("")
    assert verdict(watcher.result()) == OK


def test_failures_first_then_the_importers_of_the_change(project):
    project.write("shop/__init__.py")
    prices = project.write("shop/prices.py")
    project.write("shop/cart.py", "from . import prices")
    project.one_test("test_direct.py", "note('direct')", head="import shop.prices")
    project.one_test("test_indirect.py", "from shop import cart; note('indirect')")
    project.one_test("test_named.py", "__import__('shop.cart'); note('named')")
    project.one_test("test_unrelated.py", "note('unrelated')", head="import shop")
    project.one_test("test_z.py", "note('failure'); self.fail()")
    watcher = watch(project)
    prices.write_text("# edited")
    assert (
        "Running 1 earlier failure, then 3 affected tests in test_direct.py, test_indirect.py, "
        "test_named.py; 1 not selected."
    ) in watcher.result()
    assert project.take_notes() == ["failure", "direct", "indirect", "named"]
    prices.write_text("def broken(:")
    assert "; 1 not selected." in watcher.result()
    prices.write_text("")
    assert verdict(watcher.result()) == (4, "FAILED (failures=1)")
    project.take_notes()
    project.write("plugin.py")
    assert "Running all the tests, 1 earlier failure first" in watcher.result()
    assert project.take_notes() == ["failure", "direct", "indirect", "named", "unrelated"]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("def broken(:", "SyntaxError"),
        ("import absent", "No module named 'absent'"),
        ("import os; os._exit(0)", "os._exit(0) ended the run"),
        ("import ctypes; ctypes.string_at(0)", "The run was killed by SIGSEGV"),
    ],
)
def test_it_survives(project, app, source, message):
    watcher = watch(project)
    app.write_text(source)
    assert message in watcher.result()
    app.write_text("VALUE = 2")
    assert verdict(watcher.result()) == OK


@pytest.mark.parametrize(
    "hang",
    [
        "time.sleep(999)",
        pytest.param("import ctypes; ctypes.PyDLL(None).pause()", marks=pytest.mark.slow),
    ],
)
def test_a_save_restarts_a_hung_run_and_its_changes_are_not_forgotten(project, app, hang):
    project.one_test("test_other.py")
    watcher = watch(project)
    ignore = "signal.signal(signal.SIGINT, signal.SIG_IGN); " if "ctypes" in hang else ""
    project.one_test(
        "test_app.py",
        f"import signal\nif not os.path.exists('go'): {ignore}note(os.getpid()); {hang}",
    )
    (pid,) = until(project.notes)
    project.write("go")
    project.one_test("test_other.py", "pass  # edited")
    output = watcher.result()
    assert output.count("Ran ") == 1
    assert verdict(output) == (2, "OK")
    assert not is_alive(pid)


@pytest.mark.slow
def test_tests_that_write_python_files_do_not_restart_themselves(project):
    body = "open('scratch.py', 'w').close(); time.sleep(0.5); os.remove('scratch.py'); note('end')"
    project.one_test("test_a.py", body)
    watcher = project.start("--watch")
    assert verdict(watcher.result()) == OK
    watcher.type("\n")
    assert "Changed" not in watcher.result()
    assert project.notes() == ["end", "end"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_no_process_is_left_behind(project, app, number):
    watcher = watch(project)
    project.one_test(
        "test_app.py",
        """
        import subprocess
        note(f"{os.getpid()} {os.getppid()} {subprocess.Popen(['sleep', '999']).pid}")
        time.sleep(999)
        """,
    )
    pids = until(project.notes)[0].split()
    watcher.process.send_signal(number)
    assert watcher.wait() == (-9 if number == signal.SIGKILL else 130)
    until(lambda: not any(map(is_alive, pids)))


@pytest.mark.slow
def test_a_script_is_run_afresh(project):
    project.one_test("test_a.py", "note(os.environ['STAGE'])")
    script = "import os\nfrom kit.testing import main\nos.environ['STAGE'] = '{}'\nmain()"
    project.write("run.py", script.format("one"))
    watcher = watch(project, via=("run.py",))
    project.write("run.py", "def broken(:")
    assert "SyntaxError" in watcher.result()
    project.write("run.py", script.format("two"))
    assert verdict(watcher.result()) == OK
    assert project.notes() == ["two"]


@pytest.mark.slow
def test_the_terminal_serves_a_debugger_and_then_the_watcher(project, app):
    project.env["NO_COLOR"] = "1"
    watcher = watch(project, terminal=True)
    project.one_test("test_app.py", "answer = 6 * 7; breakpoint(); pass")
    watcher.expect("(Pdb)")
    watcher.type("p answer\n")
    watcher.expect("42")
    watcher.type("c\n")
    assert verdict(watcher.result()) == OK
    watcher.type("\n")
    watcher.expect("Running all the tests.")
    watcher.expect("(Pdb)")
    watcher.type("c\n")
    assert verdict(watcher.result()) == OK


def failing_watches(project, error):
    project.write(
        "../run.py",
        f"""
        import sys, watchfiles, kit.testing
        def refuse(*args, **kwargs): raise {error}
        watchfiles.watch = refuse
        kit.testing.main(argv=sys.argv)
        """,
    )
    return ["../run.py"]


@pytest.mark.slow
def test_it_polls_when_the_system_has_no_watches_left(project, app):
    watcher = watch(project, via=failing_watches(project, "OSError(28, 'watch limit reached')"))
    app.write_text("VALUE = 2\n")
    watcher.result()
    assert project.notes() == ["2"]


def test_it_ends_with_the_reason_if_it_cannot_watch_at_all(project, app):
    watcher = project.start("--watch", via=failing_watches(project, "KeyError('unforeseen')"))
    assert watcher.wait() == 1
    assert "KeyError: 'unforeseen'" in watcher.output
