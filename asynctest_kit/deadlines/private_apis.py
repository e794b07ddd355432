"""The one private name of anyio that the kit uses."""

import contextlib
import importlib


def load_anyio_for_asyncio() -> None:
    """Import anyio's asyncio backend now, and not at its first use.

    It keeps the `asyncio.sleep` that it finds, which during a test may be a mock.
    """
    with contextlib.suppress(ImportError):
        importlib.import_module("anyio._backends._asyncio")
