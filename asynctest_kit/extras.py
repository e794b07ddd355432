"""Import an optional dependency, or say how to install it."""

import importlib
from types import ModuleType


def require(module: str, purpose: str, extra: str | None = None) -> ModuleType:
    """Import `module`, which `purpose` needs and the kit's `extra` (default: same name) brings."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if error.name not in (module, package):
            raise
        raise ModuleNotFoundError(
            f"{purpose} needs {package}, which is not installed. Run `pip install {package}`, "
            f"or `pip install '.[{extra or package}]'` in a checkout of asynctest-kit.",
            name=package,
        ) from None
