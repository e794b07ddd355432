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


@pytest.fixture(params=WAYS, ids=_way_id)
def way(request):
    return request.param


@pytest.fixture(params=[way for way in WAYS if way[1] == "memory"], ids=_way_id)
def memory_way(request):
    return request.param


@pytest.fixture(params=[way for way in WAYS if way[0] == "asgi"], ids=_way_id)
def asgi_way(request):
    return request.param


@pytest.fixture(params=[way for way in WAYS if way[0] == "wsgi"], ids=_way_id)
def wsgi_way(request):
    return request.param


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
    """`serve(handler)` returns an open client, once for each kind of app, transport and loop."""
    return lambda *args, **options: serve_on(way, *args, **options)
