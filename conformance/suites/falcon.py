"""Falcon's whole suite, from its sdist, less the tests of other servers and of its examples."""

from conformance.recording import Recorder
from conformance.suite import Suite

_PIN = "falcon==4.4.0"
_LEFT_OUT = ("test_wsgi_servers.py", "asgi/test_asgi_servers.py", "test_examples.py")
_SUBMODULES = ("", ".client", ".helpers", ".resource", ".srmock", ".test_case")

_PRIVATE_NAMES = {
    "test_lifespan_handlers.py::test_asgi_conductor_raised_error_cancels_lifespan_task": (
        "ASGIConductor._lifespan_task"
    ),
    "test_testing_asgi.py::test_is_asgi_app_cls": "client._is_asgi_app",
    "test_ws.py::test_send_receive_data": "ASGIWebSocketSimulator._collected_client_events",
    "test_ws.py::test_ws_responder_never_ready": (
        "ASGIWebSocketSimulator._DEFAULT_WAIT_READY_TIMEOUT"
    ),
    "test_ws.py::test_ws_simulator_collect_edge_cases": (
        "ASGIWebSocketSimulator._collected_server_events"
    ),
}


def _run(recorder: Recorder) -> None:
    # Some tests replace os.fstat, which pytest needs in order to capture file descriptors.
    recorder.run_pytest("tests", "--capture=sys", *(f"--ignore=tests/{name}" for name in _LEFT_OUT))


SUITE = Suite(
    title="Falcon 4.4.0",
    requirements=[
        _PIN,
        "pytest==9.2.0",
        "aiofiles==25.1.0",
        "cbor2==6.3.0",
        "jsonschema==4.26.0",
        "msgpack==1.2.4",
        "pyyaml==6.0.5",
    ],
    sdist=_PIN,
    paths=["tests", "examples", "pyproject.toml"],
    swaps={f"falcon.testing{name}": f"asynctest_kit.compat.falcon{name}" for name in _SUBMODULES},
    run=_run,
    fewest_passes=4000,
    needed=0.99,
    differences={
        f"tests/asgi/{test}": f"It uses the private name {name}."
        for test, name in _PRIVATE_NAMES.items()
    },
)
