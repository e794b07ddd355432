"""A FastAPI and SQLite suite as a whole process: on the kit, and on pytest-asyncio with httpx.

Both call the app in memory, run its lifespan and get a new database for each test.
"""

import functools
import sys
import time
from pathlib import Path
from statistics import median

from benchmarks.measure import ratio
from benchmarks.runner_targets import RUNNER, in_turns, run

_COUNT, _TARGET = 200, 0.7
_APP = """
import contextlib, aiosqlite, fastapi, pydantic

@contextlib.asynccontextmanager
async def lifespan(app):
    async with aiosqlite.connect(":memory:") as app.state.db:
        await app.state.db.execute("create table notes (id integer primary key, text)")
        yield

app = fastapi.FastAPI(lifespan=lifespan)

class Note(pydantic.BaseModel):
    text: str

@app.post("/notes", status_code=201)
async def add(note: Note):
    cursor = await app.state.db.execute("insert into notes (text) values (?)", [note.text])
    await app.state.db.commit()
    return {"id": cursor.lastrowid}

@app.get("/notes/{id}")
async def read(id: int) -> Note:
    [[text]] = await app.state.db.execute_fetchall("select text from notes where id = ?", [id])
    return Note(text=text)
"""
_ON_THE_KIT = """
from app import app
from kit.testing import AsyncHTTPTestCase

class Notes(AsyncHTTPTestCase, transport="memory"):
    def get_app(self):
        return app
"""
_KIT_TEST = """
    async def test_{n}(self):
        made = await self.http_client.post("/notes", json=dict(text="note {n}"))
        self.assertEqual(made.code, 201)
        read = await self.http_client.get(f"/notes/{{made.json['id']}}")
        self.assertEqual(read.json, dict(text="note {n}"))
"""
_ON_PYTEST = """
import httpx, pytest, pytest_asyncio
from app import app

pytestmark = pytest.mark.asyncio

@pytest_asyncio.fixture
async def client():
    transport = httpx.ASGITransport(app)
    async with app.router.lifespan_context(app):
        async with httpx.AsyncClient(transport=transport, base_url="http://test") as client:
            yield client
"""
_PYTEST_TEST = """
async def test_{n}(client):
    made = await client.post("/notes", json=dict(text="note {n}"))
    assert made.status_code == 201
    read = await client.get(f"/notes/{{made.json()['id']}}")
    assert read.json() == dict(text="note {n}")
"""


def compare(folder: Path) -> None:
    """Print the time of each whole run."""
    (folder / "app.py").write_text(_APP)
    for name, head, test in ("kit", _ON_THE_KIT, _KIT_TEST), ("peer", _ON_PYTEST, _PYTEST_TEST):
        tests = "".join(test.format(n=n) for n in range(_COUNT))
        (folder / f"test_{name}.py").write_text(head + tests)

    def seconds(command: list[str], proof: str) -> float:
        began = time.perf_counter()
        done = run(command, folder)
        if proof not in done.stdout + done.stderr:
            raise RuntimeError(done.stdout + done.stderr)
        return time.perf_counter() - began

    # The other plugins that are installed here would only slow the peer down.
    pytest = [sys.executable, "-m", "pytest", "-q", "--disable-plugin-autoload", "-p", "asyncio"]
    ours, theirs = in_turns(
        11,
        functools.partial(seconds, [*RUNNER, "test_kit"], f"Ran {_COUNT} tests"),
        functools.partial(seconds, [*pytest, "test_peer.py"], f"{_COUNT} passed"),
    )
    share = ratio(ours, theirs)
    print(
        f"{_COUNT} FastAPI and SQLite tests: {median(ours):.2f} s, pytest-asyncio with httpx "
        f"{median(theirs):.2f} s; ratio {share:.2f} "
        f"(target {_TARGET}: {'met' if share <= _TARGET else 'MISSED'})"
    )
