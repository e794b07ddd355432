import contextlib
import itertools

import pytest

from asynctest_kit.client.clients import TestClient
from tests.http.support import BACKENDS, WRAPPERS, Driven, reply

# (kind, transport, backend). With no backend, the synchronous client calls a WSGI app directly.
WAYS = [
    *itertools.product(("asgi", "wsgi"), ("memory", "socket"), BACKENDS),
    ("wsgi", "memory", None),
]


def _way_id(way):
    return "-".join(part or "inline" for part in way)


@pytest.fixture(autouse=True)
def roomy_deadlines(monkeypatch):
    monkeypatch.setenv("ASYNC_TEST_TIMEOUT", "30")


@pytest.fixture
def open_client():
    with contextlib.ExitStack() as stack:

        def open_client(app, way, **options):
            kind, transport, backend = way
            cls = Driven if kind == "wsgi" and backend else TestClient
            return stack.enter_context(cls(app, transport=transport, backend=backend, **options))

        yield open_client


# What a message says does not depend on the loop. trio stays, as its live server is another one.
FEW_WAYS = [way for way in WAYS if way[2] in ("asyncio", None)] + [("asgi", "socket", "trio")]
_KINDS_OF_WAY = {"way": None, "memory_way": "memory", "asgi_way": "asgi", "wsgi_way": "wsgi"}


def pytest_generate_tests(metafunc):
    """Run a test in each way. One about waiting, cancelling or leaving is `on_every_backend`."""
    ways = WAYS if hasattr(metafunc.function, "on_every_backend") else FEW_WAYS
    given = [mark.args[0] for mark in metafunc.definition.iter_markers("parametrize")]
    for name, part in _KINDS_OF_WAY.items():
        if name in metafunc.fixturenames and name not in given:
            chosen = [way for way in ways if part is None or part in way]
            metafunc.parametrize(name, chosen, ids=_way_id)


@pytest.fixture
def seen():
    """The requests that the app of `serve` got."""
    return []


@pytest.fixture
def serve_on(open_client, seen):
    def serve_on(way, handler=lambda request: reply(), **options):
        def recording(request):
            seen.append(request)
            return handler(request)

        return open_client(WRAPPERS[way[0]](recording), way, **options)

    return serve_on


@pytest.fixture
def serve(serve_on, way):
    """`serve(handler)` returns an open client, once for each way."""
    return lambda *args, **options: serve_on(way, *args, **options)
