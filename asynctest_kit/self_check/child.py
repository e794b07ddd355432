"""The process that runs the samples on one backend, from a given row on.

It prints a line as each row begins and ends, so that a crash or a hang costs one row only.
"""

import faulthandler
import importlib.resources
import json
import os
import sys
import unittest
import warnings
from pathlib import Path
from typing import Any

from asynctest_kit.fallbacks import FallbackWarning
from asynctest_kit.self_check.rows import MARK, Row, Verdict

#: The files in `samples`, in the order of the table.
_FILES = ("lost_errors.py", "limits.py", "features.py")


def load_samples(folder: Path) -> list[Any]:
    """Return the samples from copies in `folder`, where the kit takes them for a user's code."""
    found = []
    for name in _FILES:
        source = (importlib.resources.files("asynctest_kit.self_check.samples") / name).read_bytes()
        (copy := folder / name).write_bytes(source)
        names: dict[str, Any] = {"__name__": copy.stem}
        # The table needs the docstrings, even under -OO.
        exec(compile(source, copy, "exec", optimize=0), names)
        classes = (each for each in names.values() if isinstance(each, type))
        found += [each for each in classes if "has_row" in vars(each)]
    return found


def judge(sample: Any, backend: str) -> tuple[Verdict, str]:
    """Run the two tests of `sample`. Return the verdict, and what went wrong if anything did."""
    if backend not in sample.runs_on:
        return Verdict.NOT_FOR_BACKEND, ""
    broken, sound = (_run(sample, backend, name) for name in ("test_broken", "test_sound"))
    if "ModuleNotFoundError" in sound and "which is not installed" in sound:
        return Verdict.NOT_INSTALLED, sound.strip().splitlines()[-1]
    if sound:
        return Verdict.FALSE_ALARM, sound
    if not broken:
        return Verdict.MISSED, "The broken test passed."
    if absent := [sign for sign in sample.signs if sign not in broken]:
        return Verdict.WRONG_REPORT, f"The report lacks {absent}:\n{broken}"
    return Verdict.OK, ""


def _run(sample: Any, backend: str, name: str) -> str:
    """Run one test. Return its report, or "" if it passed."""
    case = type(sample.__name__, (sample,), {}, backends=(backend,))
    result = unittest.TestResult()
    unittest.TestSuite([case(name)]).run(result)
    return "\n".join(text for _, text in result.errors + result.failures + result.skipped)


def _send(kind: str, value: object) -> None:
    print(f"\n{MARK}{json.dumps([kind, value])}", file=sys.__stdout__, flush=True)


def main(backend: str, first: int, seconds: float, folder: Path) -> None:
    """Run the rows from number `first` on. A row that takes over `seconds` ends the process."""
    warnings.simplefilter("always", FallbackWarning)
    # Its thread is in C, so it works whatever has become of the kit's own deadlines.
    faulthandler.dump_traceback_later(3 * seconds, exit=True)
    for sample in load_samples(folder)[first:]:
        _send("begin", sample.__doc__)
        faulthandler.dump_traceback_later(seconds, exit=True)
        _send("row", Row(sample.__doc__, *judge(sample, backend)))
    _send("end", None)


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), float(sys.argv[3]), Path(sys.argv[4]))
    os._exit(0)  # a sample that went wrong may have left a thread
