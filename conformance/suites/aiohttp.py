"""The tests of aiohttp's test helpers and of its server, from its sdist."""

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "aiohttp==3.14.5"


def _run(recorder: Recorder) -> None:
    # aiohttp's addopts ask for coverage and workers. Its warning filters stay in force.
    options = ("-p", "pytest_timeout", "-p", "pytest_mock", "-o", "addopts=")
    recorder.run_pytest(*options, "tests/test_test_utils.py", "tests/test_web_functional.py")


SUITE = Suite(
    title="aiohttp 3.14.5",
    requirements=[
        _PIN,
        "brotli==1.2.1",
        "coverage==7.18.0",
        "isal==1.9.1",
        "pytest==9.2.0",
        "pytest-mock==3.17.0",
        "pytest-timeout==2.4.0",
        "zlib-ng==1.1.0",
    ],
    sdist=_PIN,
    paths=["tests", "pytest.ini"],
    swaps={
        "aiohttp.test_utils": "asynctest_kit.compat.aiohttp",
        "aiohttp.pytest_plugin": "asynctest_kit.compat.aiohttp.pytest_plugin",
    },
    run=_run,
    fewest_passes=200,
    needed=0.99,
)
