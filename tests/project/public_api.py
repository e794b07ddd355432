"""List the public names and signatures. As a program, it writes public_api.txt again."""

import importlib
import inspect
import re
from pathlib import Path

from asynctest_kit.http.did_you_mean import _Missing

PINNED = Path(__file__).with_name("public_api.txt")
MODULES = [
    "asynctest_kit",
    *(f"asynctest_kit.compat.{name}" for name in ("aiohttp", "falcon", "flask", "tornado")),
]
MADE_BY_USERS = ("AsyncTestClient", "ExpectLog", "Headers", "TestClient", "TestServer")
FOR_THE_KIT = {
    "CookieJar": ("pairs_for", "store"),
    "Request": ("cookies", "scope", "simulated", "site", "with_fields", "with_target"),
    "VirtualClock": ("close", "explain", "idle", "stir"),
}


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("asynctest_kit")


def is_public(owner, member):
    if member == "__init__":
        return owner.startswith("compat.") or owner in MADE_BY_USERS
    return not member.startswith("_") and member not in FOR_THE_KIT.get(owner, ())


def public_things():
    """Yield the dotted name and the object of each export, and of each member that we define."""
    for module in map(importlib.import_module, MODULES):
        for name in sorted(module.__all__):
            thing = getattr(module, name)
            dotted = f"{module.__name__}.{name}".removeprefix("asynctest_kit.")
            yield dotted, thing
            if inspect.isclass(thing):
                members = {}
                for base in filter(is_ours, reversed(thing.__mro__)):
                    members.update(vars(base))
                    members.update(dict.fromkeys(inspect.get_annotations(base).keys() - members))
                for member in sorted(members):
                    if is_public(dotted, member) and not isinstance(members[member], _Missing):
                        yield (
                            f"{dotted}.{member}",
                            getattr(members[member], "__func__", members[member]),
                        )


def _signature(function):
    signature = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    text = str(signature.replace(parameters=bare, return_annotation=signature.empty))
    return re.sub(r"=<.*?>+(?=, |\)$)", "=...", text)


def listing():
    return [
        name + (_signature(thing) if inspect.isfunction(thing) and is_ours(thing) else "")
        for name, thing in public_things()
    ]


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n")
