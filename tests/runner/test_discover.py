"""discover, -s and -t give modules the names that unittest gives them."""

import shlex

import pytest

from tests.runner.harness import verdict


@pytest.fixture
def tree(project):
    for package in ("pkg", "pkg/tests", "pkg/tests/unit", "plain/inner"):
        project.write(f"{package}/__init__.py")
    project.one_test("pkg/tests/__init__.py", "note(__name__)")
    for file in ("pkg/tests/test_a", "pkg/tests/unit/test_b", "plain/test_c", "plain/inner/test_d"):
        project.one_test(f"{file}.py", "note(__name__); self.fail()")
    return project


@pytest.mark.parametrize(
    "flags",
    [
        "-s pkg/tests",
        "-s pkg/tests -t pkg/tests",
        "pkg/tests test*.py pkg",
        "-s pkg/tests/unit -t .",
        "-s pkg.tests",
        "-s plain",
        "-s plain/inner -t .",
    ],
)
def test_names_equal_unittests_and_a_rerun_keeps_them(tree, any_mode, flags):
    tree.run("discover", *flags.split(), via=("-m", "unittest"))
    expected = sorted(tree.take_notes())
    report = tree.run("discover", *flags.split(), *any_mode).stderr
    assert sorted(tree.take_notes()) == expected != []
    command = report.partition("To run again:\n")[2].splitlines()[0]
    tree.run(*shlex.split(command)[3:])
    [name] = tree.notes()
    assert name in expected


def test_discover_inside_a_package(tree):
    tree.run("discover", cwd=tree.root / "pkg/tests")
    assert tree.notes() == ["test_a", "unit.test_b"]


@pytest.mark.parametrize("other", ["__init__.py", "notes.txt"], ids=["package", "plain folder"])
def test_relative_imports_that_unittests_names_would_break_still_work(project, other):
    project.write(f"tests/{other}")
    project.write("tests/helpers.py")
    project.one_test("tests/test_a.py", "from . import helpers; note(__name__)")
    assert verdict(project.run("-s", "tests").stderr) == (1, "OK")
    assert project.notes() == ["tests.test_a"]


def test_a_package_below_a_plain_folder_keeps_its_name(project):
    project.write("src/shop/__init__.py")
    project.one_test("src/shop/test_a.py", "note(__name__); self.fail()", head="import shop")
    command = project.run("discover").stderr.partition("To run again:\n")[2].splitlines()[0]
    project.run(*shlex.split(command)[3:])
    assert project.notes() == ["shop.test_a"] * 2
