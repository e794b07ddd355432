"""The plugin, in real pytest processes."""

import os
import subprocess
import sys
import textwrap
from importlib.metadata import entry_points

import pytest

PRELUDE = """
import socket
import pytest

events = []

async def app(scope, receive, send):
    if scope["type"] == "lifespan":
        for phase in ("startup", "shutdown"):
            await receive()
            events.append(phase)
            await send({"type": f"lifespan.{phase}.complete"})
        return
    if scope["path"] == "/boom":
        raise LookupError("no such shelf")
    await send({"type": "http.response.start", "status": 200, "headers": []})
    await send({"type": "http.response.body", "body": b"hello"})
    if scope["path"] == "/late":
        raise LookupError("after the body")
"""

ASYNC_TESTS = """
ports = []

@pytest.fixture(autouse=True)
def everything_is_closed():
    events.clear()
    yield
    assert events.count("startup") == events.count("shutdown") == 1
    while ports:
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", ports.pop()))

async def test_in_memory(kit_async_client):
    client = await kit_async_client(app)
    assert (await client.get("/")).text == "hello"
    assert events == ["startup"]

async def test_live(kit_server, kit_async_client):
    server = await kit_server(app, tls=True)
    ports.append(server.port)
    client = await kit_async_client(server)
    assert (await client.get("/")).text == "hello"
"""

ASYNCIO = ("-p", "pytest_asyncio.plugin")
# pytest-asyncio's own advice. The plugin has to work with that option unset too.
UNSET_SCOPE = 'ignore:The configuration option "asyncio_default_fixture_loop_scope" is unset'
SESSION_FIXTURES = "asyncio_default_fixture_loop_scope=session"
ANYIO = ("-p", "anyio.pytest_plugin")


@pytest.fixture
def run(tmp_path):
    def run(source, *flags, autoload=False):
        (tmp_path / "test_it.py").write_text(PRELUDE + textwrap.dedent(source))
        environment = {**os.environ, "ASYNC_TEST_TIMEOUT": "30"}
        if not autoload:
            environment["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
            flags = (*flags, "-p", "asynctest_kit.pytest_plugin")
        command = [sys.executable, "-m", "pytest", "-q", "-W", "error", "-W", UNSET_SCOPE, *flags]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        return done.stdout + done.stderr

    return run


def summary(output):
    return output.splitlines()[-1].rpartition(" in ")[0]


def test_the_sync_client_spans_one_lifespan_and_is_closed(run):
    output = run("""
        @pytest.mark.parametrize("transport", ["memory", "socket"])
        def test_use(kit_client, transport):
            client = kit_client(app, transport=transport)
            assert [client.get("/").text for _ in range(2)] == ["hello"] * 2

        def test_afterwards():
            assert events == ["startup", "shutdown"] * 2
    """)
    assert summary(output) == "3 passed", output


@pytest.mark.parametrize(
    ("mark", "flags", "count"),
    [
        ("[]", ("--kit", "--kit-backends=asyncio,trio", "--kit-check-leaks"), 4),
        ("pytest.mark.kit(loop_scope='module')", ASYNCIO, 2),
        ("[]", ("--kit", *ASYNCIO, "--asyncio-mode=auto", "-o", SESSION_FIXTURES), 2),
        ("pytest.mark.anyio", ANYIO, 4),
        ("pytest.mark.anyio", ANYIO + ASYNCIO, 4),
        ("[]", (*ANYIO, "-o", "anyio_mode=auto"), 4),
        ("pytest.mark.asyncio", ASYNCIO + ANYIO, 2),
        ("pytest.mark.asyncio(loop_scope='module')", ASYNCIO, 2),
        ("[]", (*ASYNCIO, *ANYIO, "--asyncio-mode=auto"), 2),
        ("pytest.mark.asyncio", (*ASYNCIO, "-o", "asyncio_default_test_loop_scope=session"), 2),
        ("pytest.mark.asyncio", (*ASYNCIO, "-o", SESSION_FIXTURES), 2),
    ],
)
def test_the_async_factories_clean_up_on_the_tests_loop(run, mark, flags, count):
    output = run(f"pytestmark = {mark}\n{ASYNC_TESTS}", *flags)
    assert summary(output) == f"{count} passed", output


def test_a_fixture_of_the_users_can_build_on_the_factories(run):
    source = """
        import pytest_asyncio

        async def make(kit_async_client):
            return await kit_async_client(app)

        @pytest.fixture
        async def for_anyio(kit_async_client):
            return await make(kit_async_client)

        @pytest_asyncio.fixture
        async def for_asyncio(kit_async_client):
            return await make(kit_async_client)

        @pytest.mark.anyio
        async def test_anyio(for_anyio):
            assert (await for_anyio.get("/")).text == "hello"

        @pytest.mark.asyncio
        async def test_asyncio(for_asyncio):
            assert (await for_asyncio.get("/")).text == "hello"
    """
    output = run(source, *ANYIO, *ASYNCIO)
    assert summary(output) == "3 passed", output


def test_mistakes_and_app_errors_are_explained(run):
    source = """
        def test_not_async(kit_server): ...

        def test_crash(kit_client):
            assert kit_client(app).get("/boom").code == 200

        @pytest.mark.asyncio
        async def test_hidden_error(kit_server, kit_async_client):
            client = await kit_async_client(await kit_server(app))
            assert (await client.get("/late")).code == 200
    """
    output = run(source, *ASYNCIO)
    assert summary(output) == "1 failed, 1 passed, 2 errors", output
    assert "kit_async_client and kit_server need an async test" in output
    assert "LookupError: no such shelf" in output.partition("Captured app error call")[2]
    assert "ERROR test_it.py::test_hidden_error - LookupError: after the body" in output


def test_the_clients_take_the_tests_options(run):
    source = """
        @pytest.mark.kit(raise_app_errors=True)
        async def test_marker(kit_async_client, kit_server):
            client = await kit_async_client(app)
            assert client.make_url("/").startswith("http://127.0.0.1:")
            with pytest.raises(LookupError):
                await client.get("/boom")
            client = await kit_async_client(await kit_server(app), raise_app_errors=False)
            assert (await client.get("/boom")).code == 500

        @pytest.mark.kit(transport="memory")
        def test_on_the_tests_loop(kit_client):
            assert kit_client(app).get("/late").code == 200
    """
    output = run(source, "--kit-transport=socket")
    assert summary(output) == "1 failed, 1 passed", output
    assert "FAILED test_it.py::test_on_the_tests_loop - LookupError: after the body" in output


def test_the_entry_point_loads_it_and_next_to_nothing_else(run):
    assert "asynctest_kit.pytest_plugin" in [each.value for each in entry_points(group="pytest11")]
    source = """
        import sys

        def test_modules(request):
            loaded = {name for name in sys.modules if name.startswith("asynctest_kit.")}
            assert loaded == {"asynctest_kit.pytest_plugin"}
            assert not [name for name in request.fixturenames if "kit" in name]

        def test_then_used(kit_client):
            assert kit_client(app).get("/").text == "hello"
    """
    output = run(source, autoload=True)
    assert summary(output) == "2 passed", output
