"""The ids of tests: which class and module an id is in, and how it is printed and compared.

A method that was set with setattr can have any text as its name.
"""

from collections.abc import Iterator

from asynctest_kit.runner.core.private_apis import class_name, is_loader_stand_in


def scopes(name: str) -> Iterator[str]:
    """Yield a dotted name, then the names of its class, its module and the packages above."""
    while name:
        yield name
        name = name.rpartition(".")[0]


def scopes_of_test(name: str, owner: str) -> list[str]:
    """Like `scopes`, but a dot in a method's name makes no scope: test_3 is not above test_3.11."""
    return [name, *scopes(owner)] if owner else list(scopes(name))


def owner_of(test: object, name: str) -> str:
    """Return the dotted name of the test's class, or "" if the test's id `name` lacks it."""
    owner = class_name(type(test))
    return owner if name.startswith(f"{owner}.") and not is_loader_stand_in(test) else ""


def printable(name: str) -> str:
    """Return a name with Python's escapes for what a terminal or a command line cannot hold."""
    if name.isprintable():
        return name
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def as_ascii(name: str) -> str:
    """Return the form in which names are compared, which every printed spelling shares."""
    return printable(name).encode("ascii", "backslashreplace").decode()
