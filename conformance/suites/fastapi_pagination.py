"""fastapi-pagination's suite, from its sdist, less tests/ext, which needs database servers.

It is written for pytest-asyncio. A fixture of class scope holds an app's lifespan open.
"""

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "fastapi-pagination==0.16.1"


def _run(recorder: Recorder) -> None:
    recorder.run_pytest("-p", "pytest_asyncio.plugin", "tests", "--ignore=tests/ext")


SUITE = Suite(
    title="fastapi-pagination 0.16.1",
    requirements=[
        _PIN,
        "aiosqlite==0.22.1",
        "asgi-lifespan==2.1.0",
        "asyncpg==0.32.0",
        "cassandra-driver==3.30.1",
        "dirty-equals==0.11",
        "faker==40.83.0",
        "fastapi==0.168.3",
        "httpx==0.28.1",
        "pymongo==4.20.3",
        "pytest==9.2.0",
        "pytest-asyncio==1.5.0",
    ],
    sdist=_PIN,
    paths=["tests", "pytest.ini"],
    swaps={},
    run=_run,
    fewest_passes=340,
    needed=0.995,
)
