"""The cost of an async test under pytest: the kit's case beside pytest-asyncio."""

import functools
import re
import sys
from pathlib import Path
from statistics import median

from benchmarks.measure import ratio
from benchmarks.runner_targets import in_turns, run

_COUNT = 1000
_SUITES = {
    "asynctest-kit": "from kit.testing import AsyncTestCase\nclass TestIt(AsyncTestCase):",
    "pytest-asyncio": "import pytest\n@pytest.mark.asyncio\nclass TestIt:",
}


def compare(folder: Path) -> None:
    """Print the time for each test, with pytest's own collection and reporting in it."""

    def milliseconds(name: str) -> float:
        output = run([sys.executable, "-m", "pytest", "-q", f"test_{name}.py"], folder).stdout
        summary = re.search(rf"{_COUNT} passed.* in ([\d.]+)s", output)
        if summary is None:
            raise RuntimeError(output)
        return float(summary[1]) * 1000 / _COUNT

    tests = (f"    async def test_{n}(self): await asyncio.sleep(0)\n" for n in range(_COUNT))
    body = "".join(tests)
    for name, head in _SUITES.items():
        (folder / f"test_{name}.py").write_text(f"import asyncio\n{head}\n{body}")
    ours, theirs = in_turns(11, *(functools.partial(milliseconds, name) for name in _SUITES))
    print(f"pytest: {median(ours):.2f} ms a test, pytest-asyncio {median(theirs):.2f} ms", end="")
    print(f"; ratio {ratio(ours, theirs):.2f}")
