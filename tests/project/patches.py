"""Find the patches in the source. As a program, it writes the table of docs/patches.md again."""

import ast
import re

from asynctest_kit.patches.listed import PATCHES
from tests.inner import ROOT

PAGE = ROOT / "docs/patches.md"
HEAD = "| what changes | for how long | why | where |\n|---|---|---|---|\n"
PACKAGE = ROOT / "asynctest_kit"
CALLS = {
    *("replace", "after_each_call", "before_each_call", "use_real_clock", "Diversion"),
    *("wrap", "signal.signal", "private_apis.set_signal_handler", "sys.settrace", "gc.freeze"),
    *("gc.callbacks.append", "sys.meta_path.insert", "mock.patch.dict", "random.seed"),
    *("os.dup2", "logging.basicConfig", "faulthandler.enable", "os.environ.update"),
}
#: These only patch what their callers name.
MECHANISMS = re.compile(r"/(patches/.*|apps/engine|apps/framework)\.py$")


def table():
    rows = (f"| {p.what} | {p.lasts} | {p.why} | `{p.module}` |\n" for p in PATCHES)
    return HEAD + "".join(rows)


def patches_in(path):
    """Return the attribute names that a file patches, "" for one that it doesn't spell out."""
    nodes = list(ast.walk(ast.parse(path.read_text())))
    modules = {a.asname or a.name for n in nodes if isinstance(n, ast.Import) for a in n.names}
    imported = (a for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names)
    classes = {each.name for each in imported if each.name[0].isupper()}
    found = set()
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func) in CALLS:
            is_named = len(node.args) == 3 and ast.unparse(node.func) != "use_real_clock"
            name = node.args[1] if is_named else None
            found.add(name.value if isinstance(name, ast.Constant) else "")
        elif isinstance(node, ast.Attribute | ast.Subscript) and isinstance(node.ctx, ast.Store):
            is_private = getattr(node, "attr", "") == "_shutdown"  # set through an untyped alias
            if is_private or ast.unparse(node).partition(".")[0] in modules | classes:
                found.add(getattr(node, "attr", ""))
    return found


def patching_modules():
    paths = (path for path in PACKAGE.rglob("*.py") if not MECHANISMS.search(path.as_posix()))
    found = {path.relative_to(PACKAGE).as_posix(): patches_in(path) for path in paths}
    return {module: names for module, names in found.items() if names}


if __name__ == "__main__":
    PAGE.write_text(PAGE.read_text().partition(HEAD)[0] + table())
