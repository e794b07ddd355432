import ast
import inspect
from pathlib import Path

import pytest

import asynctest_kit
import asynctest_kit.testing
import kit.testing
from tests.inner import ROOT
from tests.project.public_api import PINNED, is_ours, listing, public_things


def test_names_and_signatures_are_as_pinned():
    assert listing() == PINNED.read_text().splitlines()


def test_every_public_name_has_a_docstring():
    bare = []
    for name, thing in public_things():
        thing = thing.fget if isinstance(thing, property) else thing
        has_body = inspect.isclass(thing) or inspect.isfunction(thing)
        if has_body and is_ours(thing) and not name.endswith(".__init__") and not thing.__doc__:
            bare.append(name)
    assert bare == []


@pytest.mark.parametrize("module", [kit.testing, asynctest_kit.testing])
def test_the_other_spellings_have_the_same_names(module):
    assert module.__all__ == asynctest_kit.__all__
    for name in module.__all__:
        assert getattr(module, name) is getattr(asynctest_kit, name)
    assert not hasattr(module, "AsyncTestcase")


def test_type_checkers_see_the_same_names():
    tree = ast.parse(Path(asynctest_kit.__file__).read_text())
    imports = [node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom)]
    assert {alias.name for node in imports for alias in node.names} == set(asynctest_kit.__all__)
    assert set(asynctest_kit.__all__) <= set(dir(asynctest_kit))


def test_the_reference_lists_every_name():
    reference = (ROOT / "docs/api.md").read_text()
    assert [name for name in asynctest_kit.__all__ if f"`{name}" not in reference] == []
