"""Test names as people type them: how to read one, correct one, and write one for a rerun."""

import os
import re
import sys
import unittest
from collections.abc import Iterable, Mapping
from types import ModuleType

from asynctest_kit.runner.collect.discovery import python_files
from asynctest_kit.runner.collect.items import is_case_class
from asynctest_kit.runner.core.options import CannotRun, Options
from asynctest_kit.runner.core.records import Subject


def split(name: str) -> tuple[str | None, list[str]]:
    """Return the absolute path that a name starts with, if any, and the names that follow."""
    name = name.strip()
    head, _, tail = name.partition("::")
    if path := _existing_path(head):
        return path, _parts(tail)
    if printed := re.fullmatch(r"\S+ \((.+)\)", name):  # as a failure's heading has it
        return None, _parts(printed[1])
    if name.startswith(".") or head.endswith(".py") or "/" in head or "\\" in head:
        typed = os.path.normpath(head.replace("\\", "/"))
        files = python_files(os.getcwd())
        choices = {*files, *map(os.path.dirname, files)} - {""}
        same_name = [c for c in choices if os.path.basename(c) == os.path.basename(typed)]
        guess = min(same_name, default=None) or _closest(typed, choices)
        raise _refusal(f"There is no file or folder '{head}'.", guess and guess + name[len(head) :])
    if not _parts(name):
        raise CannotRun("A test name is empty. Leave it out to run all the tests.")
    return None, _parts(name)


def _parts(text: str) -> list[str]:
    # A dot between brackets belongs to the method's name: test_version[3.11].
    return re.findall(r"(?:\[[^\]]*\]|[^.:])+", text)


def _existing_path(text: str) -> str | None:
    spellings = [text, text.replace("\\", "/"), os.path.expanduser(text)]
    if not text.isascii():
        import unicodedata

        spellings += [unicodedata.normalize(form, spellings[1]) for form in ("NFC", "NFD")]
    if "/" in spellings[1]:
        spellings += [f"{spelling}.py" for spelling in spellings]
    return next((os.path.abspath(path) for path in spellings if os.path.exists(path)), None)


def no_such_module(typed: str, missing: str) -> CannotRun:
    """Return the error for a dotted name whose first part cannot be imported."""
    files = python_files(os.getcwd())
    by_stem = {os.path.basename(file).removesuffix(".py"): file for file in files}
    folders = {file.split(os.sep)[0] for file in files if os.sep in file}
    guess = _closest(missing, {*by_stem, *folders})
    if guess and os.sep in by_stem.get(guess, "") and guess not in folders:
        guess = "::".join([by_stem[guess], *_parts(typed)[1:]])
    elif guess:
        guess = typed.replace(missing, guess, 1)
    return _refusal(f"There is no module, file or folder '{missing}'.", guess)


def no_such_member(typed: str, parent: object, missing: str) -> CannotRun:
    """Return the error for a name whose module or class lacks the part `missing`."""
    separator = "::" if "::" in typed else "."
    choices = {name: name for name in dir(parent) if not name.startswith("_")}
    if isinstance(parent, ModuleType):
        import pkgutil

        for found in pkgutil.iter_modules(getattr(parent, "__path__", [])):
            choices[found.name] = found.name
        for name, value in vars(parent).items():
            if is_case_class(value):
                methods = unittest.defaultTestLoader.getTestCaseNames(value)
                choices |= {method: name + separator + method for method in methods}
    guess = _closest(missing, choices)
    before, _, after = typed.rpartition(missing)
    owner = getattr(parent, "__name__", type(parent).__name__)
    return _refusal(f"{owner} has no '{missing}'.", guess and before + choices[guess] + after)


def _closest(typed: str, choices: Iterable[str]) -> str | None:
    import difflib

    folded = {choice.casefold(): choice for choice in sorted(choices)}
    matches = difflib.get_close_matches(typed.casefold(), folded, n=1, cutoff=0.7)
    matches += [choice for choice in folded if sorted(choice) == sorted(typed.casefold())]
    return folded[matches[0]] if matches else None


def _refusal(problem: str, guess: str | None) -> CannotRun:
    advice = f"Did you mean '{guess}'?" if guess else "--list shows the names of the tests."
    return CannotRun(f"{problem} {advice}")


def arguments_for(
    subject: Subject, options: Options, paths: Mapping[str, str], home: str
) -> list[str]:
    """Return the arguments that select this test, or the tests of this fixture, again.

    `paths` has the file or folder of each module that was loaded by its path, from `home`.
    """
    if not subject.is_test and subject.scope == subject.id:
        return []  # the run as a whole
    module, parts = subject.scope, list[str]()
    while module and module not in paths and module not in sys.modules:
        module, _, last = module.rpartition(".")
        parts.insert(0, last)
    owner = getattr(sys.modules.get(module), parts[0], None) if parts else None
    is_member = is_case_class(owner) and hasattr(owner, ".".join(parts[1:]) or "run")
    if not is_member and subject.title != f"import ({subject.id})" and (subject.is_test or parts):
        # A doctest or a generated test has no name that can be looked up.
        start = ["-s", options.start] if options.start else []
        return [*start, *options.names, "-k", subject.scope]
    if module == "__main__":
        return [".".join(parts)] if parts else []
    if module in paths:
        path = paths[module].removeprefix(os.path.join(home, ""))
        return ["::".join([path, *parts])]
    return [subject.scope]
