"""The part of ormar's suite that makes the most use of its database, on SQLite, from its sdist.

It is written for pytest-asyncio. Each module makes its tables in an async fixture of module scope.
"""

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "ormar==0.26.0"
_FOLDERS = ("databases", "fastapi", "model_methods", "queries", "signals")


def _run(recorder: Recorder) -> None:
    recorder.run_pytest("-p", "pytest_asyncio.plugin", *(f"tests/test_{name}" for name in _FOLDERS))


SUITE = Suite(
    title="ormar 0.26.0",
    requirements=[
        _PIN,
        "aiosqlite==0.22.1",
        "asgi-lifespan==2.1.0",
        "fastapi==0.168.3",
        "httpx==0.28.1",
        "orjson==3.13.0",
        "pydantic-extra-types==2.11.1",
        "pytest==9.2.0",
        "pytest-asyncio==1.5.0",
        "sqlalchemy==2.1.10",
    ],
    sdist=_PIN,
    paths=["tests", "pyproject.toml"],
    swaps={},
    run=_run,
    fewest_passes=170,
    needed=0.995,
)
