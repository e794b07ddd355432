"""The tests of Flask's tutorial app, from Flask's sdist."""

import os
import sys

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "flask==3.1.3"


def _run(recorder: Recorder) -> None:
    os.chdir("examples/tutorial")
    sys.path.insert(0, os.getcwd())
    recorder.run_pytest("tests")


SUITE = Suite(
    title="Flask 3.1.3, tutorial",
    requirements=[_PIN, "pytest==9.2.0", "werkzeug==3.1.9"],
    sdist=_PIN,
    paths=["examples/tutorial"],
    swaps={"flask.testing": "asynctest_kit.compat.flask"},
    run=_run,
    fewest_passes=24,
    needed=1.0,
)
