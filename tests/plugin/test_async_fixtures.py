"""Async fixtures of every scope, and the loops, tasks and contexts that they get."""

import pytest

from tests.plugin.inner_run import run

STRICTEST = "--kit", "-W", "error"


@pytest.mark.parametrize("backend", ["asyncio", "uvloop", "trio"])
def test_a_test_and_its_own_fixtures_share_a_task_and_a_context(tmp_path, backend):
    source = f"""
        import anyio

        name = contextvars.ContextVar("name", default="")
        task = lambda: anyio.get_current_task().id

        @pytest.fixture
        def plain(request):
            token = name.set("plain")
            request.addfinalizer(lambda: name.reset(token))

        @pytest.fixture(params=[1, 2])
        async def inner(plain, request):
            token, started_in = name.set(name.get() + " inner"), task()
            async with anyio.create_task_group():
                yield started_in, request.param
            assert task() == started_in and name.get() == "body"
            name.reset(token)

        @pytest.fixture
        def outer(inner):
            assert name.get() == "plain inner"
            yield inner
            assert name.get() == "body"

        async def test_shared(outer, kit_test, request):
            assert outer == (task(), request.node.callspec.params["inner"])
            assert request.function is test_shared and kit_test.backend == {backend!r}
            name.set("body")

        def test_synchronous(inner):
            assert name.get() == "plain inner"
            name.set("body")

        def test_nothing_is_left():
            assert name.get() == ""

        @pytest.fixture
        async def gives_a_coroutine():
            return anyio.sleep(0)

        async def test_the_value_is_left_alone(gives_a_coroutine):
            await gives_a_coroutine

        class TestClass:
            @pytest.fixture(autouse=True)
            async def connect(self):
                self.task = task()

            @pytest.mark.parametrize("attempt", [1, 2])
            async def test_method(self, attempt):
                assert self.task == task()

            @staticmethod
            async def test_static():
                await anyio.sleep(0)
    """
    run(tmp_path, source, *STRICTEST, f"--kit-backends={backend}").all_pass(9)


def test_a_test_runs_on_the_loop_of_its_wider_fixtures(tmp_path):
    conftest = """
        async def serve(name):
            requests = asyncio.Queue()

            async def answer():
                while True:
                    (await requests.get()).set_result(name)

            async def ask():
                requests.put_nowait(future := asyncio.Future())
                return await future

            events.append(name)
            async with asyncio.TaskGroup() as group:
                server = group.create_task(answer())
                yield ask
                server.cancel()
            events.append("/" + name)

        def server(scope):
            async def fixture():
                async for each in serve(scope):
                    yield each
            return pytest.fixture(fixture, scope=scope, name="of_" + scope)

        a, b, c, d = map(server, ["class", "module", "package", "session"])
    """
    source = """
        from conftest import events
        loops = []

        async def test_module_first(of_module):
            assert await of_module() == "module"
            loops.append(asyncio.get_running_loop())

        async def test_own_loop():
            assert asyncio.get_running_loop() not in loops

        async def test_then_both(of_module, of_session, of_package):
            assert [await of_module(), await of_session()] == ["module", "session"]

        class TestClass:
            @pytest.mark.parametrize("attempt", [1, 2])
            async def test_it(self, of_class, of_module, attempt):
                assert [await of_class(), await of_module()] == ["class", "module"]

        async def test_class_scope_with_no_class(of_class):
            assert await of_class() == "class"
            assert asyncio.get_running_loop() not in loops

        def test_synchronous(of_module):
            assert asyncio.get_event_loop().run_until_complete(of_module()) == "module"

        @pytest.fixture
        def chosen(request):
            return request.getfixturevalue("of_" + request.param)

        @pytest.mark.parametrize("chosen", ["module", "session"], indirect=True)
        async def test_chosen(chosen):
            assert await chosen()

        @pytest.mark.kit(loop_scope="test")
        async def test_that_insists(of_session):
            assert asyncio.get_running_loop() not in loops
    """
    later = """
        from conftest import events
        from asynctest_kit import AsyncTestCase
        from test_it import loops

        def test_each_was_made_once():
            assert events == "module session package class /class class /class /module".split()

        class Case(AsyncTestCase, loop_scope="session"):
            async def test_shares_the_loop(self):
                assert [asyncio.get_running_loop()] == loops
    """
    files = {"conftest.py": conftest, "test_later.py": later}
    run(tmp_path, source, *STRICTEST, "--kit-check-leaks", files=files).all_pass(12)


def test_variables_and_the_current_loop_reach_wider_fixtures(tmp_path):
    source = """
        first, second, third, fourth = (contextvars.ContextVar(n, default=0) for n in "abcd")

        @pytest.fixture(scope="module")
        async def opens_the_loop():
            token = first.set(1)
            yield asyncio.get_running_loop()
            first.reset(token)

        @pytest.fixture(scope="module")
        def synchronous(opens_the_loop):
            token = second.set(first.get() + 1)
            yield asyncio.get_event_loop()
            assert asyncio.get_event_loop() is opens_the_loop
            second.reset(token)

        @pytest.fixture(scope="module")
        async def late():
            third.set(second.get() + 1)

        @pytest.fixture(scope="module")
        def late_and_synchronous():
            token = fourth.set(4)
            yield
            fourth.reset(token)

        @pytest.fixture
        def asks(request):
            request.getfixturevalue("late"), request.getfixturevalue("late_and_synchronous")
            return asyncio.get_event_loop()

        @pytest.mark.parametrize("attempt", [1, 2])
        async def test_all(synchronous, asks, attempt):
            assert synchronous is asks is asyncio.get_running_loop()
            assert [first.get(), second.get(), third.get(), fourth.get()] == [1, 2, 3, 4]
    """
    later = """
        from test_it import first, second, third, fourth

        @pytest.fixture
        async def loop():
            yield asyncio.get_running_loop()

        def test_they_are_gone():
            assert [first.get(), second.get(), third.get(), fourth.get()] == [0] * 4

        def test_a_plain_test_asks_as_it_runs(request):
            assert not request.getfixturevalue("loop").is_closed()
    """
    run(tmp_path, source, *STRICTEST, files={"test_later.py": later}).all_pass(4)


def test_a_wide_fixture_is_made_again_for_another_kind_of_loop(tmp_path):
    source = """
        import anyio

        @pytest.fixture(scope="module")
        async def service(kit_test):
            events.append(kit_test.backend)
            async with anyio.create_task_group() as group:
                yield group
                group.cancel_scope.cancel()

        @pytest.fixture(scope="module")
        def built_on_it(service):
            return service

        async def start(task_status):
            task_status.started()

        async def use(group):
            await group.start(start)

        @pytest.mark.kit(backends=["asyncio", "trio"])
        async def test_one(built_on_it): await use(built_on_it)

        @pytest.mark.kit(backends=["asyncio", "trio"])
        async def test_two(service): await use(service)

        @pytest.mark.kit(virtual_time=True)
        async def test_virtual(service, kit_test):
            await use(service)
            await anyio.sleep(3600)
            kit_test.clock.advance(1)

        def test_count():
            assert events == ["asyncio", "trio", "asyncio"]
    """
    result = run(tmp_path, source, *STRICTEST).all_pass(6)
    assert list(result.outcomes)[:4] == ["one[asyncio]", "two[asyncio]", "one[trio]", "two[trio]"]


def test_loop_scope_and_shared_resources(tmp_path):
    source = """
        @contextlib.asynccontextmanager
        async def database():
            events.append("open")
            yield asyncio.get_running_loop()
            explode("as it closed")

        @pytest.mark.kit(loop_scope="session")
        @pytest.mark.parametrize("attempt", [1, 2])
        async def test_once(kit_test, attempt):
            assert await kit_test.enterSharedContext(database) is asyncio.get_running_loop()
            assert events == ["open"]

        @pytest.mark.kit(loop_scope="class")
        class TestClass:
            tasks = []

            async def test_leaves_a_task(self):
                self.tasks.append(asyncio.create_task(forever()))

            async def test_which_was_cancelled(self):
                assert self.tasks[0].cancelled()
                assert self.tasks[0].get_loop() is asyncio.get_running_loop()

        def test_last(): ...
    """
    result = run(tmp_path, source)
    result.check("last", "failed teardown", "as it closed", "the shared resource database")
    assert list(result.outcomes.values())[:4] == ["passed"] * 4, result.output


def test_what_a_wide_fixture_holds_is_judged_after_it(tmp_path):
    source = """
        import socket

        @pytest.fixture(scope="module")
        def tidy_pool():
            yield (sockets := [])
            sockets.pop().close()

        @pytest.fixture(scope="module")
        def leaky_pool():
            return events

        async def test_tidy(tidy_pool): tidy_pool.append(socket.socket())
        async def test_leaky(leaky_pool): leaky_pool.append(socket.socket())
        def test_last(): ...
    """
    result = run(tmp_path, source, "--kit", "--kit-check-leaks")
    result.check("tidy", "passed")
    result.check("leaky", "passed")
    result.check(
        "last", "failed teardown", "leaky_pool ended", "::test_leaky", absent=["test_tidy"]
    )


def test_test_cases_and_doctests_can_have_async_autouse_fixtures(tmp_path):
    conftest = """
        @pytest.fixture(scope="session", autouse=True)
        async def wide():
            events.append("wide")

        @pytest.fixture(scope="module", autouse=True)
        async def of_module(): ...

        @pytest.fixture(autouse=True)
        async def own():
            events.append("own")
            yield
            events.pop()
    """
    source = """
        import unittest
        from asynctest_kit import AsyncTestCase
        from conftest import events

        class Plain(unittest.TestCase):
            def test(self):
                assert events == ["wide", "own"]

        class Kits(AsyncTestCase):
            async def test(self):
                assert events == ["wide", "own"]

        async def test_function():
            assert events == ["wide", "own"]
    """
    files = {"conftest.py": conftest, "test_a.txt": ">>> 1\n1"}
    run(tmp_path, source, *STRICTEST, files=files).all_pass(4)


def test_the_network_is_the_tests_own(tmp_path):
    source = """
        import httpx

        def app(environ, start_response):
            start_response("200 OK", [])
            return [b"paid"]

        @pytest.fixture
        async def pay(kit_test):
            return await kit_test.network.serve("http://pay.test", app)

        @pytest.fixture(scope="module")
        async def too_wide(kit_test):
            await kit_test.network.serve("http://pay.test", app)

        @pytest.mark.kit(backends=["asyncio", "trio"])
        async def test_served(pay):
            async with httpx.AsyncClient(trust_env=False) as client:
                assert (await client.get("http://pay.test/")).text == "paid"
            assert len(pay.requests) == 1

        async def test_wide(too_wide): ...
    """
    result = run(tmp_path, source)
    result.check("served[asyncio]", "passed")
    result.check("served[trio]", "passed")
    result.check("wide", "failed setup", "lasts for one test")
