"""One run of one suite. This module runs on the interpreter of the suite's own environment."""

import importlib
import importlib.util
import json
import pkgutil
import socket
import struct
import sys
from collections.abc import Mapping
from pathlib import Path

from conformance import suite
from conformance.recording import Recorder

_SET_INTERFACE_FLAGS = 0x8914
_INTERFACE_UP = 1


def swap(swaps: Mapping[str, str]) -> None:
    """Make each import of a peer's module give the kit's, and block its other submodules."""
    # These come first, as they may take a delegated helper from the real module.
    stand_ins = {name: importlib.import_module(ours) for name, ours in swaps.items()}
    for name in swaps:
        if name.rpartition(".")[0] not in swaps:
            spec = importlib.util.find_spec(name)
            if spec is None:
                raise ModuleNotFoundError(f"There is no {name} to swap. Check the suite's swaps.")
            for module in pkgutil.iter_modules(spec.submodule_search_locations or []):
                sys.modules[f"{name}.{module.name}"] = None  # type: ignore[assignment]
    sys.modules.update(stand_ins)
    for name, stand_in in stand_ins.items():
        package, _, attribute = name.rpartition(".")
        if package:
            setattr(importlib.import_module(package), attribute, stand_in)


def _start_loopback() -> None:
    import fcntl

    with socket.socket() as sock:
        fcntl.ioctl(sock, _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _INTERFACE_UP))


def main(name: str, side: str, results: str, only: list[str], in_namespace: bool) -> None:
    """Run a suite on `side`, "original", "kit" or "kit-strict"."""
    if in_namespace:
        _start_loopback()
    chosen = suite.load(name)
    flags = []
    if side != "original":
        swap(chosen.swaps)
        if not chosen.swaps:
            strict = f"--kit-strict={side == 'kit-strict'}"
            flags = ["-p", "asynctest_kit.pytest_plugin", "--kit", strict]
    chosen.run(Recorder(Path(results), set(only), flags))
    if side == "original" and "asynctest_kit" in sys.modules:
        raise SystemExit("The run on the original helpers imported the kit, so it is no baseline.")


if __name__ == "__main__":
    main(**json.loads(Path(sys.argv.pop()).read_text()))
