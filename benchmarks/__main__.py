"""Measure the kit beside its peers: python -m benchmarks [--rounds N] [NAME ...]."""

import argparse
import importlib.metadata
import os
import platform
import tempfile
from pathlib import Path

from benchmarks import (
    defects,
    exploring,
    measure,
    memory_requests,
    runner_targets,
    under_pytest,
    web_suite,
    whole_tests,
)

_PEERS = ("tornado", "aiohttp", "falcon", "werkzeug", "starlette", "pytest-asyncio")


def main() -> None:
    """Run the benchmarks that are named, or all."""
    in_process = dict([*whole_tests.comparisons(), *memory_requests.comparisons()])
    in_subprocesses = {"pytest": under_pytest.compare, **runner_targets.BENCHMARKS}
    in_subprocesses |= {"suite": web_suite.compare, "explore": exploring.measure}
    in_subprocesses["defects"] = defects.compare
    known = [*in_process, *in_subprocesses]
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--rounds", type=int, default=61, help="for the in-process benchmarks")
    arguments = parser.parse_args()
    if not set(arguments.names) <= set(known):
        parser.error(f"choose from {', '.join(known)}")
    print(f"Python {platform.python_version()}, {platform.system()}, {os.cpu_count()} cores")
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in _PEERS))
    for name in arguments.names or known:
        if name in in_process:
            measure.report(in_process[name], arguments.rounds)
        else:
            print()
            with tempfile.TemporaryDirectory() as scratch:
                in_subprocesses[name](Path(scratch))


main()
