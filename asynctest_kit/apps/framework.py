"""`Framework`: the form in which the kit writes down what it knows of one web framework.

This module imports nothing else of the kit, so that a framework's file is cheap to import.
"""

import sys
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

AppKind = Literal["asgi", "wsgi", "tornado", "aiohttp"]
#: Takes an exception that a framework has caught while it handled a request.
Listener = Callable[[BaseException], None]


class Framework(NamedTuple):
    """The facts about one web framework. Classes are named, so that none has to be imported."""

    package: str
    #: How a sentence about one of its apps begins, such as "A Tornado app".
    app_name: str = ""
    #: Returns the kind of one of its apps, where the signature would not tell.
    kind_of: Callable[[Any], AppKind | None] | None = None
    #: Its classes of ASGI app that run only on asyncio.
    asyncio_only: tuple[str, ...] = ()
    #: For a module's name, what to call with that module once the user has imported it. The call
    #: arranges for the listener to hear of each exception that the framework turns into a 500.
    error_hooks: Mapping[str, Callable[[Any, Listener], None]] = {}
    #: The names of the exceptions that it raises at a handler whose client has left.
    disconnect_errors: tuple[str, ...] = ()
    #: Imports and returns the `Engine` class of its own server. Its `AppKind` is then `package`.
    engine: Callable[[], Any] | None = None
    #: Returns the TLS options that one of its apps brings with it, or None.
    tls_of: Callable[[Any], Any] | None = None


def is_instance(thing: object, *classes: str) -> bool:
    """Like `isinstance`, for dotted names. A class that has not been imported has no instances."""
    for dotted in classes:
        module, _, name = dotted.rpartition(".")
        if isinstance(thing, getattr(sys.modules.get(module), name, ())):
            return True
    return False
