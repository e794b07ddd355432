"""The cost of an async test under pytest: the kit's case and `--kit`, beside pytest-asyncio."""

import functools
import re
import sys
from pathlib import Path
from statistics import median

from benchmarks.measure import ratio
from benchmarks.runner_targets import in_turns, run

_COUNT = 1000
_SUITES = {
    "test_case.py": "from kit.testing import AsyncTestCase\nclass TestIt(AsyncTestCase):",
    "test_marked.py": "import pytest\n@pytest.mark.asyncio\nclass TestIt:",
}
_OURS = {"a test case": ["test_case.py"], "--kit": ["test_marked.py", "--kit"]}
_THEIRS = ["test_marked.py"]


def compare(folder: Path) -> None:
    """Print the time for each test, with pytest's own collection and reporting in it."""

    def milliseconds(arguments: list[str]) -> float:
        output = run([sys.executable, "-m", "pytest", "-q", *arguments], folder).stdout
        summary = re.search(rf"{_COUNT} passed.* in ([\d.]+)s", output)
        if summary is None:
            raise RuntimeError(output)
        return float(summary[1]) * 1000 / _COUNT

    tests = (f"    async def test_{n}(self): await asyncio.sleep(0)\n" for n in range(_COUNT))
    body = "".join(tests)
    for name, head in _SUITES.items():
        (folder / name).write_text(f"import asyncio\n{head}\n{body}")
    measures = (functools.partial(milliseconds, each) for each in (_THEIRS, *_OURS.values()))
    theirs, *ours = in_turns(11, *measures)
    for name, own in zip(_OURS, ours, strict=True):
        print(f"pytest, {name}: {median(own):.2f} ms a test, ", end="")
        print(f"pytest-asyncio {median(theirs):.2f} ms; ratio {ratio(own, theirs):.2f}")
