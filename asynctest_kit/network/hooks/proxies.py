"""Keep clients away from the proxies that the environment names.

All are turned off, not only for served names: a proxy on loopback would take the rest outside.
"""

import os
import sys
from typing import Any

from asynctest_kit.core.interfaces import Undo
from asynctest_kit.network.hooks import private_apis
from asynctest_kit.patches.replacing import wrap

_VARIABLES = ("no_proxy", "NO_PROXY")


def bypass_proxies() -> list[Undo]:
    """Have clients connect directly."""
    before = {name: os.environ.get(name) for name in _VARIABLES}
    os.environ.update(dict.fromkeys(_VARIABLES, "*"))

    def restore() -> None:
        for name, value in before.items():
            if os.environ.get(name) != "*":
                continue  # someone else has put it back, or has set it since
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value

    undo: list[Undo] = [restore]
    # httpx reads the variables when a client is made, which may have been before the test.
    httpx: Any = sys.modules.get("httpx")
    for client in getattr(httpx, "Client", None), getattr(httpx, "AsyncClient", None):
        if hasattr(client, private_apis.HTTPX_CHOOSER):
            undo.append(wrap(client, private_apis.HTTPX_CHOOSER, private_apis.direct_transport))
    return undo
