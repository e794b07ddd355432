"""Apply what each loop library needs, which is `wrappers` in its `backends.NAME.network`."""

import importlib
import sys

from asynctest_kit.core.interfaces import Undo
from asynctest_kit.network.hooks.sockets import wrap
from asynctest_kit.network.routes import Routes
from asynctest_kit.settings import BACKENDS


def route_loops(routes: Routes) -> list[Undo]:
    """Patch every library that is imported: the code under test may run a loop of its own."""
    undo = []
    for name in filter(sys.modules.get, BACKENDS):
        module = importlib.import_module(f"asynctest_kit.backends.{name}.network")
        undo += [wrap(*each) for each in module.wrappers(routes.connect_to, routes.send_to)]
    return undo
