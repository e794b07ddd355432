"""Starlette's whole suite, from its sdist. It is written for anyio's plugin."""

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "starlette==1.11.0"


def _run(recorder: Recorder) -> None:
    recorder.run_pytest("-p", "anyio.pytest_plugin", "tests")


SUITE = Suite(
    title="Starlette 1.11.0",
    requirements=[
        _PIN,
        "anyio==4.16.0",
        "blockbuster==1.5.29",
        "httpx==0.28.1",
        "httpx2[zstd]==2.18.1",
        "itsdangerous==2.2.0",
        "jinja2==3.1.6",
        "opentelemetry-sdk==1.46.2",
        "pytest==9.2.0",
        "python-multipart==0.0.37",
        "pyyaml==6.0.5",
        "trio==0.35.0",
    ],
    sdist=_PIN,
    paths=["tests", "pyproject.toml"],
    swaps={},
    run=_run,
    fewest_passes=1400,
    needed=0.995,
)
