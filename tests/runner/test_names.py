"""Names as people type them, discovery, and selection."""

import codecs
import json
import re

import pytest

from tests.runner.harness import verdict

TWO = """
    class Cart(unittest.TestCase):
        def test_add(self): pass
        def test_remove(self): pass
"""
ADD, REMOVE = "tests.test_cart.Cart.test_add", "tests.test_cart.Cart.test_remove"


def listed(project, *arguments):
    done = project.run("--list", *arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


@pytest.mark.parametrize("is_package", [True, False])
def test_spellings(project, is_package):
    project.tests("tests/test_cart.py", TWO)
    if is_package:
        project.write("tests/__init__.py")
    whole = ["tests", "./tests/", "tests/test_cart.py", r"tests\test_cart.py", "tests.test_cart"]
    whole += ["tests/test_cart", "tests/test_cart.py::Cart", str(project.root / "tests")]
    assert listed(project, *whole) == [ADD, REMOVE] * len(whole)
    single = [ADD, "tests/test_cart.py::Cart::test_add", "tests/test_cart.py::Cart.test_add"]
    single += [f"test_add ({ADD})", r".\tests\test_cart.py::Cart::test_add"]
    assert listed(project, *single) == [ADD] * len(single)
    assert listed(project) == [ADD, REMOVE]


def test_a_folder_called_test_wins_over_the_standard_librarys(project):
    project.one_test("test/test_cart.py")
    assert verdict(project.run("test", "test.test_cart.T").stderr) == (2, "OK")


def test_spaces_accents_and_dots_in_paths(project, any_mode):
    project.one_test("my tests/café/test_v1.2.py")
    decomposed = "my tests/cafe\u0301/test_v1.2.py::T::test_it"
    assert verdict(project.run(*any_mode, "my tests", decomposed).stderr) == (2, "OK")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("tests/test_crat.py", "tests/test_cart.py"),
        ("test_cart.py::Cart", "tests/test_cart.py::Cart"),
        ("test_cart", "tests/test_cart.py"),
        ("tests.test_crat", "tests.test_cart"),
        ("tsets.test_cart", "tests.test_cart"),
        ("tests.test_cart.cart", "tests.test_cart.Cart"),
        ("tests/test_cart.py::test_add", "tests/test_cart.py::Cart::test_add"),
        ("tests.test_cart.Cart.test_ad", ADD),
    ],
)
def test_a_near_miss_suggests_the_name(project, typed, meant):
    project.tests("tests/test_cart.py", TWO)
    done = project.run(typed)
    assert done.returncode == 1
    assert done.stderr.endswith(f"Did you mean '{meant}'?\n")
    assert done.stderr.count("\n") == 1


def test_a_wrong_name_is_one_line_with_workers_too(project):
    done = project.run("-j2", "nonsense")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)


@pytest.mark.parametrize("source", ["import absent", "def broken(:", "import sys; sys.exit(0)"])
def test_a_module_that_cannot_load_is_an_error_with_its_traceback(project, any_mode, source):
    project.write("test_a.py", source)
    project.one_test("test_b.py")
    done = project.run(*any_mode, "test_a", "test_b", "-k", "test_it")
    assert verdict(done.stderr) == (2, "FAILED (errors=1)")
    assert 'test_a.py", line 1' in done.stderr
    assert "importlib" not in done.stderr


def test_discovery_covers_plain_folders_and_passes_over_environments(project):
    for name in ("a/test_x.py", "b/test_x.py", "env/lib/test_x.py", ".tox/test_x.py", "check_y.py"):
        project.one_test(name)
    project.write("env/pyvenv.cfg")
    assert listed(project) == ["a.test_x.T.test_it", "b.test_x.T.test_it"]
    assert listed(project, "discover", "-p", "check*.py") == ["check_y.T.test_it"]
    assert listed(project, "-s", "a", "-t", "a") == ["test_x.T.test_it"]


def test_a_packages_load_tests_decides(project):
    project.write(
        "pkg/__init__.py",
        """
        def load_tests(loader, tests, pattern):
            return loader.loadTestsFromName("pkg.test_a")
        """,
    )
    project.one_test("pkg/test_a.py")
    project.one_test("pkg/test_b.py")
    assert listed(project) == ["pkg.test_a.T.test_it"]


def many_tests(project):
    methods = "".join(f"    def test_{n}(self): pass\n" for n in range(20))
    fixture = "    @classmethod\n    def setUpClass(cls): pass\n"
    project.tests("test_a.py", f"class Free(unittest.TestCase):\n{methods}")
    project.tests("test_b.py", f"class Bound(unittest.TestCase):\n{fixture}{methods}")


def test_shards_split_the_suite_stably_and_keep_fixtures_whole(project):
    many_tests(project)
    shards = [listed(project, f"--shard={k}/3") for k in (1, 2, 3)]
    assert sorted(name for shard in shards for name in shard) == sorted(listed(project))
    assert all(shards)
    assert sorted(sum("Bound" in name for name in shard) for shard in shards) == [0, 0, 20]
    project.one_test("test_0.py")
    assert [n for n in listed(project, "--shard=2/3") if "test_it" not in n] == shards[1]


def test_a_shard_with_nothing_to_do_succeeds(project, any_mode):
    project.one_test("test_a.py")
    runs = [project.run(*any_mode, f"--shard={k}/2") for k in (1, 2)]
    assert [done.returncode for done in runs] == [0, 0]
    assert sorted(verdict(done.stderr)[0] for done in runs) == [0, 1]


def test_shuffle_prints_a_seed_that_gives_the_order_again(project):
    many_tests(project)
    done = project.run("--list", "--shuffle", "test_a")
    flag = re.search(r"--shuffle=\d+", done.stderr)[0]
    assert done.stdout.splitlines() == listed(project, flag, "test_a") != listed(project, "test_a")


def test_last_failed(project, any_mode):
    project.one_test("test_a.py", "note('a')")
    project.one_test("test_b.py", "note('b'); assert os.path.exists('fixed')")
    project.run(*any_mode)
    project.write("fixed")
    project.take_notes()
    assert project.run(*any_mode, "--last-failed").returncode == 0
    assert project.take_notes() == ["b"]
    assert "running them all" in project.run(*any_mode, "--last-failed").stderr
    assert sorted(project.take_notes()) == ["a", "b"]


@pytest.mark.parametrize(
    "content",
    [
        b"\xff\x00{",
        b"[]",
        json.dumps({"version": 99, "failed": ["test_a"], "seconds": {}}).encode(),
        None,
    ],
)
def test_a_spoilt_cache_never_fails_a_run(project, content):
    project.one_test("test_a.py")
    project.one_test("test_b.py", "self.fail()")
    if content is None:
        project.write(".asynctest_kit_cache", "a file, where the folder should be")
    else:
        project.write(".asynctest_kit_cache/history.json").write_bytes(content)
    done = project.run("--last-failed")
    assert verdict(done.stderr) == (2, "FAILED (failures=1)")
    assert done.stderr.endswith("(failures=1)\n")


def test_sources_as_other_editors_save_them(project):
    source = "import unittest\r\nclass T(unittest.TestCase):\r\n\tdef test_é(self): pass\r\n"
    project.write("test_bom.py").write_bytes(codecs.BOM_UTF8 + source.encode())
    project.write("test_latin.py").write_bytes(f"# coding: cp1252\r\n{source}".encode("cp1252"))
    assert listed(project) == ["test_bom.T.test_é", "test_latin.T.test_é"]


def test_a_utf16_source_is_named_as_the_cause(project):
    project.write("test_wide.py").write_bytes("import unittest".encode("utf-16"))
    assert "test_wide.py is UTF-16, which Python cannot read" in project.run().stderr


@pytest.mark.parametrize("file", ["solution.py", "solution/__init__.py"])
def test_a_test_never_gets_another_folders_module_for_its_neighbour(project, any_mode, file):
    imports = {"a": "import solution", "b": "import solution", "c": "from . import solution"}
    for folder, head in imports.items():
        project.write(f"{folder}/{file}", f"FOLDER = '{folder}'")
        project.one_test(f"{folder}/test_it.py", f"note('{folder}' + solution.FOLDER)", head)
    done = project.run(*any_mode)
    assert verdict(done.stderr) == (3, "FAILED (errors=1)")
    assert f"`import solution` would give a/{file}, not the one in b." in done.stderr
    assert sorted(project.take_notes()) == ["aa", "cc"]
    assert project.run(*any_mode, "b").returncode == 0
    assert project.notes() == ["bb"]


def test_an_all_that_takes_arguments_is_no_suite(project):
    path = project.one_test("script.py", head="def all(values): ...")
    path.write_text(f"{path.read_text()}from kit.testing import main\nmain()\n")
    assert verdict(project.run(via=["script.py"]).stderr) == (1, "OK")


def test_a_file_that_broke_half_way_is_an_error_each_time_it_is_named(project):
    path = project.one_test("v1.2/test_a.b.py", "note('ran')")
    path.write_text(path.read_text() + "raise KeyError('late')\n")
    assert verdict(project.run(str(path), f"{path}::T").stderr) == (2, "FAILED (errors=2)")
    assert project.notes() == []
