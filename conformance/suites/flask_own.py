"""Flask's own suite, from its sdist. It sends most of its requests through the test client."""

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "flask==3.1.3"


def _run(recorder: Recorder) -> None:
    recorder.run_pytest("tests")


SUITE = Suite(
    title="Flask 3.1.3, own suite",
    requirements=[_PIN, "asgiref==3.14.0", "pytest==8.4.2", "werkzeug==3.1.9"],
    sdist=_PIN,
    paths=["tests", "pyproject.toml"],
    swaps={"flask.testing": "asynctest_kit.compat.flask"},
    run=_run,
    fewest_passes=450,
    needed=0.99,
)
