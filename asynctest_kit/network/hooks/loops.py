"""Apply what each loop library needs, which is in the module `backends.NAME.network`."""

import importlib
import sys
from typing import Any

from asynctest_kit.core.interfaces import Undo
from asynctest_kit.network.routes import Routes
from asynctest_kit.patches.replacing import wrap
from asynctest_kit.settings import BACKENDS


def route_loops(routes: Routes) -> list[Undo]:
    """Patch every library that is imported: the code under test may run a loop of its own."""
    return [
        wrap(*each)
        for module in _modules()
        for each in module.wrappers(routes.connect_to, routes.send_to)
    ]


def prepare_own_loop() -> list[Undo]:
    """Make the changes that apply to the test's loop alone. Undo them before it closes."""
    return [undo for module in _modules() for undo in getattr(module, "prepare_loop", list)()]


def _modules() -> list[Any]:
    imported = filter(sys.modules.get, BACKENDS)
    return [importlib.import_module(f"asynctest_kit.backends.{name}.network") for name in imported]
