"""Suites for pytest-asyncio and for anyio's plugin: the same ids and results under --kit."""

import pytest

from tests.plugin.inner_run import ANYIO, ASYNCIO, run

STRICTEST = "-W", "error", "--strict-markers", "--strict-config"


def compare(folder, source, peer, *flags, count, **more):
    """Run the suite under its own plugin, then under the kit with that plugin and without it."""
    theirs = run(folder, source, *peer, *STRICTEST, *flags, **more).all_pass(count)
    for loaded in (ASYNCIO + ANYIO, ()):
        ours = run(folder, source, "--kit", *loaded, *STRICTEST, *flags, **more).all_pass(count)
        assert list(ours.outcomes) == list(theirs.outcomes)


WHO_RUNS = """
        import sys

        def loop():
            \"\"\"Return the running loop, having checked who runs it.\"\"\"
            if "--kit" in sys.argv:
                from asynctest_kit.supervision.supervisor import current_driver

                assert current_driver().loop.asyncio_loop is asyncio.get_running_loop()
            return asyncio.get_running_loop()
"""


def test_pytest_asyncio_in_strict_mode(tmp_path):
    source = f"""{WHO_RUNS}
        import pytest_asyncio

        name = contextvars.ContextVar("name")

        @pytest_asyncio.fixture(scope="session", loop_scope="session")
        async def of_session():
            name.set("session")
            yield (first := loop())
            assert loop() is first

        @pytest_asyncio.fixture(scope="module", loop_scope="module")
        async def of_module():
            return loop()

        @pytest_asyncio.fixture(loop_scope="session")
        async def borrowed(of_session):
            assert loop() is of_session
            name.set("borrowed")
            yield
            assert loop() is of_session

        @pytest_asyncio.fixture
        async def own():
            return loop()

        @pytest_asyncio.fixture(scope="module", loop_scope="module")
        def synchronous():
            return asyncio.get_event_loop()

        @pytest.mark.asyncio
        async def test_own_loop(own, of_session, of_module, borrowed, unused_tcp_port):
            assert loop() is own and len({{own, of_session, of_module}}) == 3
            assert name.get() == "borrowed"

        @pytest.mark.asyncio(loop_scope="session")
        async def test_session(of_session, borrowed, unused_udp_port_factory):
            assert loop() is of_session
            assert unused_udp_port_factory() != unused_udp_port_factory()

        @pytest.mark.asyncio(loop_scope="module")
        async def test_module(of_module, synchronous):
            assert loop() is of_module is synchronous and name.get() == "session"

        @pytest.mark.asyncio(loop_scope="class")
        class TestClass:
            async def test_starts(self):
                events.append(asyncio.create_task(forever()))

            async def test_finds_it(self):
                assert events[0].get_loop() is loop() and not events[0].done()

        def test_plain(own):
            assert not own.is_closed()
    """
    compare(tmp_path, source, ASYNCIO, count=6, ini="asyncio_default_fixture_loop_scope=function")


def test_pytest_asyncio_in_auto_mode_with_default_scopes(tmp_path):
    source = f"""{WHO_RUNS}
        @pytest.fixture(scope="module")
        async def wide():
            return loop()

        @pytest.fixture(params=["a", "b"])
        async def own():
            yield loop()

        async def test_one(wide, own):
            assert loop() is wide is own and loop().get_debug()
            return "a result that nobody minds"
    """
    ini = """
        asyncio_default_fixture_loop_scope = session
        asyncio_default_test_loop_scope = session
    """
    flags = "--asyncio-mode=auto", "--asyncio-debug", "-m", "asyncio"
    compare(tmp_path, source, ASYNCIO, *flags, count=2, ini=ini)


def test_pytest_asyncios_loop_factories_and_recipe_for_a_session_loop(tmp_path):
    ini = "asyncio_default_fixture_loop_scope=function"
    factories = """
        import uvloop

        def pytest_asyncio_loop_factories(config, item):
            return {"plain": asyncio.new_event_loop, "fast": uvloop.new_event_loop}
    """
    source = f"""{WHO_RUNS}
        @pytest.mark.asyncio
        @pytest.mark.parametrize("number", [1])
        async def test_each(request, number):
            assert (type(loop()).__module__ == "uvloop") == ("fast" in request.node.name)

        @pytest.mark.asyncio(loop_factories=["fast"])
        async def test_one():
            assert type(loop()).__module__ == "uvloop"
    """
    compare(tmp_path, source, ASYNCIO, count=3, ini=ini, files={"conftest.py": factories})
    recipe = """
        import uvloop
        from pytest_asyncio import is_async_test

        def pytest_collection_modifyitems(items):
            for item in filter(is_async_test, items):
                item.add_marker(pytest.mark.asyncio(loop_scope="session"), append=False)

        @pytest.fixture(scope="session")
        def event_loop_policy():
            return uvloop.EventLoopPolicy()
    """
    source = f"""{WHO_RUNS}
        @pytest.mark.asyncio
        @pytest.mark.parametrize("number", [1, 2])
        async def test_shared(number):
            events.append(loop())
            assert events[0] is loop() and type(loop()).__module__ == "uvloop"
    """
    flags = "--kit", "--strict-markers"
    run(tmp_path, source, *flags, ini=ini, files={"conftest.py": recipe}).all_pass(2)


@pytest.mark.slow
def test_anyios_plugin(tmp_path):
    source = f"""{WHO_RUNS}
        import anyio, sniffio

        pytestmark = pytest.mark.anyio

        @pytest.fixture(scope="module")
        async def group(anyio_backend):
            async with anyio.create_task_group() as group:
                yield group

        @pytest.fixture
        async def task():
            yield anyio.get_current_task().id

        @pytest.mark.parametrize("number", [1, 2])
        async def test_both(group, task, number, anyio_backend_name, free_tcp_port):
            assert sniffio.current_async_library() == anyio_backend_name
            assert task == anyio.get_current_task().id
            group.start_soon(anyio.to_thread.run_sync, int)
            await anyio.wait_all_tasks_blocked()

        def test_plain(task, anyio_backend): ...
    """
    options = f"""{WHO_RUNS}
        import anyio, trio.testing

        chosen = "asyncio", {{"use_uvloop": True, "debug": True}}

        @pytest.mark.parametrize("anyio_backend", [chosen])
        async def test_uvloop(anyio_backend):
            assert type(loop()).__module__ == "uvloop" and loop().get_debug()

        @pytest.fixture
        def runs_its_own(anyio_backend):
            anyio.run(anyio.sleep, 0, backend=anyio_backend)
            yield
            anyio.run(anyio.sleep, 0, backend=anyio_backend)

        async def test_after_another_run(runs_its_own): ...

        class TestClock:
            @pytest.fixture
            def anyio_backend(self):
                return "trio", {{"clock": trio.testing.MockClock(autojump_threshold=0)}}

            async def test_jumps(self):
                await anyio.sleep(3600)
                assert anyio.current_time() == 3600
    """
    files = {"test_a_options.py": options}
    quiet = "-W", 'ignore:The configuration option "asyncio_default_fixture_loop_scope"'
    compare(tmp_path, source, ANYIO, *quiet, count=10, ini="anyio_mode=auto", files=files)


def test_the_checks_apply_and_a_stranger_is_named(tmp_path):
    source = """
        import pytest_asyncio

        @pytest_asyncio.fixture(scope="module")
        async def answer():
            return asyncio.Future()

        @pytest.mark.asyncio
        async def test_stranger(answer):
            await answer

        @pytest.mark.asyncio
        async def test_asyncio():
            asyncio.create_task(crash())

        @pytest.mark.anyio
        async def test_anyio():
            crash()
    """
    result = run(tmp_path, source, "--kit", "--kit-backends=asyncio,trio", *ASYNCIO, *ANYIO)
    result.check("stranger", "failed", "another loop", "answer (the module's loop)")
    result.check("asyncio", "failed", "nobody awaited")
    for backend in ("asyncio", "trio"):
        result.check(f"anyio[{backend}]", "failed", "never awaited")


def test_a_marker_takes_one_test_and_leaves_the_rest(tmp_path):
    source = """
        @pytest.fixture(scope="module")
        async def wide():
            return asyncio.get_running_loop()

        us = pytest.param("us", marks=pytest.mark.kit)

        @pytest.mark.parametrize("who", ["them", us, "again"])
        async def test_it(wide, who):
            assert wide is asyncio.get_running_loop()
            asyncio.create_task(crash())
    """
    ini = "asyncio_mode=auto\nasyncio_default_test_loop_scope=module"
    outcomes = run(tmp_path, source, *ASYNCIO, ini=ini).outcomes
    assert outcomes == {"it[them]": "passed", "it[us]": "failed", "it[again]": "passed"}


@pytest.mark.parametrize("flags", [(), ("-p", "aiohttp.pytest_plugin")], ids=["none", "aiohttp's"])
def test_aiohttps_fixtures(tmp_path, flags):
    source = """
        from aiohttp import test_utils, web

        async def hello(request):
            return web.Response(text="hello")

        @pytest.fixture
        async def client(aiohttp_client):
            app = web.Application()
            app.router.add_get("/", hello)
            return await aiohttp_client(app)

        async def test_app(client):
            assert isinstance(client, test_utils.TestClient)
            assert await (await client.get("/")).text() == "hello"

        async def test_servers(aiohttp_client, aiohttp_server, aiohttp_raw_server):
            servers = await aiohttp_server(web.Application()), await aiohttp_raw_server(hello)
            responses = [await (await aiohttp_client(each)).get("/") for each in servers]
            assert [each.status for each in responses] == [404, 200]
    """
    checks = () if flags else ("--kit-check-leaks", "-W", "error")
    run(tmp_path, source, "--kit", *checks, *flags).all_pass(2)
