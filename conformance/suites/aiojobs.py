"""aiojobs' whole suite, from its sdist. It is written for pytest-asyncio and pytest-aiohttp."""

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "aiojobs==1.4.0"


def _run(recorder: Recorder) -> None:
    # The sdist lacks the file that sets the mode.
    plugins = "-p", "pytest_asyncio.plugin", "-p", "pytest_aiohttp.plugin"
    recorder.run_pytest(*plugins, "-c", "pyproject.toml", "--asyncio-mode=auto", "tests")


SUITE = Suite(
    title="aiojobs 1.4.0",
    requirements=[
        _PIN,
        "aiohttp==3.14.5",
        "pytest==9.2.0",
        "pytest-aiohttp==1.1.1",
        "pytest-asyncio==1.5.0",
    ],
    sdist=_PIN,
    paths=["tests", "pyproject.toml"],
    swaps={},
    run=_run,
    fewest_passes=59,
    needed=0.995,
)
