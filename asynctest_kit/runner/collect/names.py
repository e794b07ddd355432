"""Test names as people type them: how to read one, correct one, and write one for a rerun."""

import functools
import os
import re
import sys
import unittest
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

from asynctest_kit.runner.collect.discovery import python_files
from asynctest_kit.runner.collect.items import is_case_class
from asynctest_kit.runner.core.ids import as_ascii, printable
from asynctest_kit.runner.core.options import CannotRun, Options
from asynctest_kit.runner.core.private_apis import class_name
from asynctest_kit.runner.core.records import Subject

_SEPARATOR = re.compile(r"[.:]+")


def split(name: str) -> tuple[str | None, str]:
    """Return the absolute path that a name starts with, if any, and the text that follows.

    That text is left whole, because only the class can tell where its method's name begins.
    """
    name = name.lstrip()
    head, _, tail = name.partition("::")
    if path := _existing_path(head.strip()):
        return path, tail.strip() and tail
    for heading in (r"(.+) \((?P<id>.+\.\1)\)\s*", r"[^\s.:]+ \((?P<id>.+)\)\s*"):
        if printed := re.fullmatch(heading, name, re.DOTALL):  # as a failure's heading has it
            return None, printed["id"]
    if _looks_like_path(name) and not re.match(r"\w+\.(?!py\b)", name):
        raise _no_such_path(name)
    if not name.strip(": "):
        raise CannotRun("A test name is empty. Leave it out to run all the tests.")
    return None, name


def cuts(text: str) -> Iterator[tuple[str, str]]:
    """Yield each way to cut a name in two at a dot or colon, with the shortest start first."""
    for separator in _SEPARATOR.finditer(text):
        yield text[: separator.start()], text[separator.end() :]
    yield text, ""


def attributes(parent: object, typed: str) -> list[str]:
    """Return the attributes with this name, which may be spelt with the escapes of a report."""
    if "\\" in typed:
        return [name for name in dir(parent) if as_ascii(name) == as_ascii(typed)]
    return [name for name in (typed, typed.rstrip(".: \t\r\n")) if hasattr(parent, name)][:1]


def next_member(parent: object, text: str, typed: str) -> tuple[str, Any, str]:
    """Return the name and value of the attribute that `text` begins with, and the rest of it."""
    for start, rest in reversed(list(cuts(text))):
        for name in attributes(parent, start):
            # In a test case, only a nested class has members. The rest is one method's name.
            if isinstance(value := getattr(parent, name), type) or not is_case_class(parent):
                return name, value, rest
    raise _no_such_member(typed, parent, text if is_case_class(parent) else next(cuts(text))[0])


def _looks_like_path(name: str) -> bool:
    head = name.partition("::")[0].strip()
    return name.startswith(".") or head.endswith(".py") or "/" in head or "\\" in head


def _no_such_path(name: str) -> CannotRun:
    head, separator, tail = name.strip().partition("::")
    typed = os.path.normpath(head.replace("\\", "/"))
    files = python_files(os.getcwd())
    choices = {*files, *map(os.path.dirname, files)} - {""}
    same_name = [c for c in choices if os.path.basename(c) == os.path.basename(typed)]
    guess = min(same_name, default=None) or _closest(typed, choices)
    return _refusal(f"There is no file or folder '{head}'.", guess and guess + separator + tail)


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
    if _looks_like_path(typed):
        return _no_such_path(typed)
    files = python_files(os.getcwd())
    by_stem = {os.path.basename(file).removesuffix(".py"): file for file in files}
    folders = {file.split(os.sep)[0] for file in files if os.sep in file}
    guess = _closest(missing, {*by_stem, *folders})
    if guess and os.sep in by_stem.get(guess, "") and guess not in folders:
        guess = "::".join([by_stem[guess], *_SEPARATOR.split(typed, 2)[1:]])
    elif guess:
        guess = typed.replace(missing, guess, 1)
    return _refusal(f"There is no module, file or folder '{missing}'.", guess)


def _no_such_member(typed: str, parent: object, missing: str) -> CannotRun:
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
    return CannotRun(printable(f"{problem} {advice}"))


def arguments_for(
    subject: Subject, options: Options, paths: Mapping[str, str], home: str
) -> list[str]:
    """Return the arguments that select this test, or the tests of this fixture, again.

    `paths` has the file or folder of each module that was loaded by its path, from `home`.
    """
    if not subject.is_test and subject.scope == subject.id:
        return []  # the run as a whole
    home_of_method = subject.owner or subject.scope
    module, parts = home_of_method, list[str]()
    while module and module not in paths and module not in sys.modules:
        module, _, last = module.rpartition(".")
        parts.insert(0, last)
    if not (module or subject.is_test):
        return []  # such as a loop that the whole run shares
    method = subject.id.removeprefix(f"{subject.owner}.") if subject.owner else ""
    found = sys.modules.get(module)
    nested = functools.reduce(lambda outer, part: getattr(outer, part, None), parts, found)
    cls = getattr(found, ".".join(parts), nested)
    is_member = is_case_class(cls) and class_name(cls) == home_of_method
    is_member = is_member and hasattr(cls, method if subject.is_test else "run")
    if not is_member and subject.title != f"import ({subject.id})" and (subject.is_test or parts):
        # A doctest or a generated test has no name that can be looked up.
        start = ["-s", options.start] if options.start else []
        return [*start, *options.names, "-k", printable(subject.scope).lstrip("-")]
    member = [printable(part) for part in (".".join(parts), method) if part]
    if module == "__main__":
        return [".".join(member)] if member else []
    if module in paths:
        path = paths[module].removeprefix(os.path.join(home, ""))
        return ["::".join([os.path.join(".", path) if path.startswith("-") else path, *member])]
    return [printable(subject.scope)]
