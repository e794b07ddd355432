"""The list of process-wide patches matches the source, the manual, and a real process."""

import re

from asynctest_kit.patches.listed import PATCHES
from tests.inner import python
from tests.project.patches import PAGE, patching_modules, table


def test_the_manual_shows_the_list():
    assert PAGE.read_text().endswith(table())


def test_the_list_has_each_patch_in_the_source():
    found = patching_modules()
    assert set(found) == {each.module for each in PATCHES}
    for module, names in found.items():
        words = " ".join(each.what for each in PATCHES if each.module == module)
        assert names - {""} <= set(re.findall(r"\w+", words)), module


PLAIN_TEST = """
import asyncio, concurrent.futures.thread, sys, threading, unittest
from asynctest_kit import AsyncTestCase

def functions():
    modules = [m for name, m in sys.modules.items() if not name.startswith(("asynctest_kit", "__"))]
    owners = modules + [c for m in modules for c in vars(m).values() if isinstance(c, type)]
    return {(id(o), k): v for o in owners for k, v in list(vars(o).items()) if callable(v)}

def changed():
    now = functions()
    return sorted({key[1] for key in before if now.get(key) is not before[key]})

class Plain(AsyncTestCase):
    async def test(self):
        print(*changed())

before = functions()
Plain("test").debug()
print(*changed())
"""


def test_a_plain_test_makes_only_its_own_patches_and_undoes_those_that_should_not_last():
    during, after = (set(line.split()) for line in python("-c", PLAIN_TEST).stdout.splitlines())
    first = PATCHES[:7]
    assert during <= set(re.findall(r"\w+", " ".join(each.what for each in first)))
    assert after == during - {"excepthook", "_warn_unawaited_coroutine"} != during
