"""What each tool makes of a broken test, at its default settings."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

_PATIENCE = 12

_PRELUDE = """
import asyncio, threading, time

def explode():
    raise KeyError("the cause")

async def crash():
    explode()

async def stuck():
    await asyncio.Event().wait()
"""
# Each tool's arguments to Python, and the head of a test whose body is indented twice.
_TOOLS = {
    "asynctest-kit": (
        "kit.testing",
        "from kit.testing import AsyncTestCase\nclass T(AsyncTestCase):",
    ),
    "IsolatedAsyncioTestCase": (
        "unittest",
        "import unittest\nclass T(unittest.IsolatedAsyncioTestCase):",
    ),
    "Tornado": (
        "tornado.testing",
        "import tornado.testing as t\nclass T(t.AsyncTestCase):\n    @t.gen_test",
    ),
    "pytest-asyncio": ("pytest", "import pytest\n@pytest.mark.asyncio\nclass TestIt:"),
    "anyio's plugin": (
        "pytest",
        "import pytest\n@pytest.fixture\ndef anyio_backend(): return 'asyncio'\n"
        "@pytest.mark.anyio\nclass TestIt:",
    ),
}
_DEFECTS = {
    "a callback raises": "asyncio.get_running_loop().call_soon(explode); await asyncio.sleep(0.05)",
    "a task that nobody awaits raises": "self.task = asyncio.create_task(crash()); "
    "await asyncio.sleep(0.05)",
    "a thread raises": "t = threading.Thread(target=explode); t.start(); t.join()",
    "an await is forgotten": "crash()",
    "the test waits for ever": "await stuck()",
    "the test blocks the loop": "time.sleep(1000)",
}


def _outcome(folder: Path, name: str, runner: str, source: str) -> str:
    (folder / f"{name}.py").write_text(source)
    command = [sys.executable, "-m", runner, f"{name}.py" if runner == "pytest" else name]
    try:
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        return "hangs"
    if not any(ran in done.stdout + done.stderr for ran in ("Ran 1 test", "collected 1 item")):
        raise RuntimeError(done.stdout + done.stderr)
    return "fails" if done.returncode else "passes"


def compare(folder: Path) -> None:
    """Print a Markdown table. A test that is still running after 12 seconds counts as hung."""
    print("| broken test |", " | ".join(_TOOLS), "|")
    print("|---" * (len(_TOOLS) + 1) + "|")
    with ThreadPoolExecutor(len(_TOOLS)) as pool:
        for row, (defect, body) in enumerate(_DEFECTS.items()):
            cells = []
            for column, (runner, head) in enumerate(_TOOLS.values()):
                source = f"{_PRELUDE}\n{head}\n    async def test(self):\n        {body}\n"
                cells.append(pool.submit(_outcome, folder, f"test_{row}_{column}", runner, source))
            print(f"| {defect} |", " | ".join(cell.result() for cell in cells), "|", flush=True)
