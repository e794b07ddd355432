"""compat.aiohttp's pytest plugin, in real pytest processes."""

import textwrap

import pytest

from tests.inner import python

CONFTEST = 'pytest_plugins = ["asynctest_kit.compat.aiohttp.pytest_plugin"]'

PRELUDE = """
import asyncio
import contextlib

import pytest
from aiohttp import web

from asynctest_kit.compat.aiohttp import TestClient

events = []

async def hello(request):
    return web.Response(text="hello")

async def note_cleanup(app):
    events.append("cleanup")

def make_app():
    app = web.Application()
    app.router.add_get("/", hello)
    app.on_cleanup.append(note_cleanup)
    return app
"""

FIXTURES = """
    @pytest.fixture
    async def client(aiohttp_client):
        made = await aiohttp_client(make_app())
        yield made
        events.append((await made.get("/")).status)

    async def test_a_fixture(client, loop):
        assert loop is asyncio.get_running_loop()
        assert await (await client.get("/")).text() == "hello"

    async def test_it_ended_before_its_client():
        assert events == [200, "cleanup"]

    async def test_servers(aiohttp_client, aiohttp_server, aiohttp_raw_server, aiohttp_unused_port):
        port = aiohttp_unused_port()
        for server in await aiohttp_server(make_app(), port=port), await aiohttp_raw_server(hello):
            assert (await (await aiohttp_client(server)).get("/")).status == 200
        client = await aiohttp_client(make_app(), server_kwargs={"host": "localhost"})
        assert client.make_url("/").host == "localhost"
        with pytest.raises(ValueError, match="Unknown argument type"):
            await aiohttp_client("an app")

    class TestInAClass:
        @pytest.fixture
        def aiohttp_client_cls(self):
            return type("Own", (TestClient,), {})

        @pytest.fixture(autouse=True)
        async def connect(self, aiohttp_client):
            self.client = await aiohttp_client(lambda loop: make_app())

        @pytest.mark.parametrize("attempt", [1, 2])
        async def test_own_client(self, attempt):
            assert type(self.client).__name__ == "Own"
            assert (await self.client.get("/")).status == 200
"""


@pytest.fixture
def run_pytest(tmp_path):
    def run(tests, *flags, conftest=CONFTEST, ini=None, **variables):
        if ini is None:
            ini = "" if "no:asyncio" in flags else "asyncio_default_fixture_loop_scope = function"
        (tmp_path / "pytest.ini").write_text("[pytest]\n" + ini)
        (tmp_path / "conftest.py").write_text(conftest)
        (tmp_path / "test_it.py").write_text(PRELUDE + textwrap.dedent(tests))
        return python("-m", "pytest", *flags, cwd=tmp_path, **variables).stdout

    return run


@pytest.mark.parametrize(
    ("flags", "mark"),
    [
        (["-p", "no:asyncio"], ""),
        (["--asyncio-mode=strict"], ""),
        (["--asyncio-mode=auto"], ""),
        (
            ["-p", "no:asyncio"],
            "pytestmark = pytest.mark.anyio\nanyio_backend = pytest.fixture(lambda: 'asyncio')",
        ),
    ],
    ids=["alone", "beside pytest-asyncio", "under pytest-asyncio", "under anyio"],
)
def test_the_fixtures(run_pytest, flags, mark):
    output = run_pytest(textwrap.dedent(FIXTURES) + mark, "-W", "error", *flags)
    assert "= 5 passed in" in output, output


def test_the_fixtures_need_the_opt_in(run_pytest):
    output = run_pytest("def test(aiohttp_client): pass", conftest="")
    assert "fixture 'aiohttp_client' not found" in output


def test_failures(run_pytest):
    tests = """
        async def test_assertion():
            assert 1 == 2

        async def test_hang(loop):
            await asyncio.Event().wait()

        async def test_forgotten_await():
            hello(None)

        @pytest.fixture
        async def twice():
            yield
            yield

        def test_two_yields(twice):
            pass
    """
    output = run_pytest(tests, ASYNC_TEST_TIMEOUT="0.5")
    assert "3 failed, 1 passed" in output and "1 error" in output, output
    assert "assert 1 == 2" in output
    assert "test_hang[pyloop] timed out after 0.5 seconds" in output
    assert "coroutine 'hello' was never awaited" in output
    assert "more than one 'yield'" in output
    assert "driver.py" not in output


def test_loop_flags_and_plain_tests(run_pytest):
    tests = """
        def test_plain(loop, test_client):
            assert loop.get_debug()
            client = loop.run_until_complete(test_client(make_app()))
            assert loop.run_until_complete(client.get("/")).status == 200
            print("on", type(loop).__module__)
    """
    output = run_pytest(tests, "-s", "--aiohttp-loop=all", "--aiohttp-enable-loop-debug")
    assert "2 passed" in output, output
    assert "on asyncio" in output and "on uvloop" in output
    assert "test_client is deprecated" in output
    assert "takes pyloop, uvloop or all, not tokio" in run_pytest(tests, "--aiohttp-loop=tokio")


def test_wrong_uses_say_why(run_pytest):
    tests = """
        async def test_arguments(aiohttp_client):
            await aiohttp_client(make_app(), "surplus")

        async def test_a_warning_of_another_kind():
            import warnings
            warnings.warn("only a word")
    """
    output = run_pytest(tests, "--aiohttp-loop=tokio?,pyloop")
    assert "1 failed, 1 passed" in output, output
    assert "Only a function that makes the app takes positional arguments" in output
    assert "only a word" in output
    assert "names no loop that is installed" in run_pytest(tests, "--aiohttp-loop=tokio?")


def test_a_wider_loop_of_the_suites_own_keeps_its_tasks(run_pytest):
    tests = """
        @pytest.fixture(scope="module")
        def loop():
            with contextlib.closing(asyncio.new_event_loop()) as made:
                yield made
                made.run_until_complete(events[0])

        @pytest.fixture(scope="module")
        async def ended():
            yield (event := asyncio.Event())
            event.set()

        async def test_starts(ended, loop):
            assert loop is asyncio.get_running_loop()
            events.append(asyncio.create_task(ended.wait()))

        async def test_finds_it(aiohttp_client):
            assert (await (await aiohttp_client(make_app())).get("/")).status == 200
            assert events[0].get_loop() is asyncio.get_running_loop() and not events[0].done()
    """
    output = run_pytest(tests, "-W", "error", PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", ini="")
    assert "= 2 passed in" in output, output


@pytest.mark.parametrize(
    ("flags", "summary"), [([], "2 passed"), (["--kit"], "1 failed, 1 passed")]
)
def test_lost_errors_count_once_the_kit_is_asked_for(run_pytest, flags, summary):
    tests = """
        async def test_lost(loop):
            loop.call_soon(divmod, 1, 0)

        @pytest.mark.kit(virtual_time=True)
        async def test_marked(aiohttp_client, loop):
            assert (await (await aiohttp_client(make_app())).get("/")).status == 200
            assert loop is asyncio.get_running_loop()
            await asyncio.sleep(3600)
    """
    plugin = "-p", "asynctest_kit.pytest_plugin"
    output = run_pytest(tests, *plugin, *flags, PYTEST_DISABLE_PLUGIN_AUTOLOAD="1", ini="")
    assert f"= {summary} in" in output, output
