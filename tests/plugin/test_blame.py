"""What goes wrong is charged to the right test and the right phase."""

import pytest

from tests.plugin.inner_run import run


def test_lost_errors_fail_the_call_where_they_can_be_known_by_then(tmp_path):
    source = """
        import socket

        @pytest.fixture
        def tidy():
            yield events

        @pytest.fixture
        async def takes_errors():
            tasks = []
            yield tasks
            await asyncio.gather(*tasks, return_exceptions=True)

        @pytest.fixture
        async def forgetful():
            crash()
            yield
            events.append("torn down")

        @pytest.fixture
        async def careless():
            yield
            asyncio.get_running_loop().call_soon(explode)

        @pytest.mark.xfail
        async def test_xfail():
            asyncio.create_task(crash())

        async def test_dropped(tidy):
            asyncio.create_task(crash())

        async def test_kept(monkeypatch, tmp_path):
            events.append(asyncio.create_task(crash()))

        async def test_kept_until_teardown(tidy):
            tidy.append(asyncio.create_task(crash()))

        async def test_taken_in_teardown(takes_errors):
            takes_errors.append(asyncio.create_task(crash()))

        async def test_in_set_up(forgetful): ...

        def test_that_fixture_was_torn_down():
            assert "torn down" in events

        async def test_in_teardown(careless): ...

        async def test_cause_of_a_failure():
            asyncio.create_task(crash())
            await asyncio.sleep(0)
            with pytest.raises(KeyError):
                pass

        async def test_skip_hides_nothing():
            asyncio.create_task(crash())
            pytest.skip()

        @pytest.mark.kit(check_leaks=True)
        @pytest.mark.parametrize("number", [1])
        async def test_leak(number):
            events.extend([asyncio.create_task(forever()), socket.socket()])

        @pytest.mark.kit(max_block=0.01)
        async def test_block():
            import time
            time.sleep(0.05)

        @pytest.fixture
        async def worker(request):
            request.addfinalizer(asyncio.create_task(crash()).cancel)

        async def test_cancelled_after_its_crash(worker): ...

        async def test_expected(kit_test):
            with kit_test.expect_background_error(ValueError, "boom"):
                await asyncio.wait([asyncio.create_task(crash())])
    """
    result = run(tmp_path, source, "--kit")
    result.check("xfail", "xfailed")
    result.check("dropped", "failed", "ValueError: boom", "def crash", "kit_test.expect_background")
    result.check("kept", "failed", "nobody awaited", absent=["kit_test.expect_background"])
    result.check("kept_until_teardown", "failed teardown", "ValueError: boom", "the test's body")
    result.check("taken_in_teardown", "passed")
    result.check("in_set_up", "failed setup", "crash() was never awaited")
    result.check("that_fixture_was_torn_down", "passed")
    result.check("in_teardown", "failed teardown", "raised in a callback")
    result.check("cause_of_a_failure", "failed", "DID NOT RAISE", "ValueError: boom")
    result.check("skip_hides_nothing", "skipped, failed teardown", "ValueError: boom")
    result.check("leak[1]", "failed", "(forever), created at", "the socket", absent=["in teardown"])
    result.check("block", "failed", "LoopBlocked")
    result.check("cancelled_after_its_crash", "failed teardown", "ValueError: boom")
    result.check("expected", "passed")


def test_each_phase_has_a_deadline(tmp_path):
    source = """
        @pytest.fixture
        async def slow_start():
            await forever()

        @pytest.fixture(scope="module")
        async def slow_wide():
            await forever()

        @pytest.fixture
        async def slow_end():
            yield
            await forever()

        async def test_body():
            await forever()

        async def test_set_up(slow_start): ...
        async def test_wide(slow_wide): ...
        async def test_teardown(slow_end): ...

        @pytest.mark.timeout(60)
        async def test_allowed_more():
            await asyncio.sleep(0.3)
    """
    result = run(tmp_path, source, "--kit", "--kit-timeout=200ms", "-p", "pytest_timeout")
    late = "timed out after 0.2 seconds", "in forever"
    result.check("body", "failed", "test_body timed out", *late, "--kit-timeout")
    result.check("set_up", "failed setup", "The fixture slow_start timed out", *late)
    result.check("wide", "failed setup", "The fixture slow_wide timed out", *late)
    result.check("teardown", "failed teardown", "teardown of the fixture slow_end", *late)
    result.check("allowed_more", "passed")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_pytests_outcomes_and_crashes_in_task_groups(tmp_path, backend):
    source = """
        import anyio

        async def call(function):
            function("the reason")

        async def in_group(*functions):
            async with anyio.create_task_group() as group:
                for function in functions:
                    group.start_soon(call, function)

        @pytest.fixture
        async def group():
            async with anyio.create_task_group() as group:
                yield group

        @pytest.fixture
        async def skipping():
            await in_group(pytest.skip)

        @pytest.fixture(scope="module")
        async def wide_skipping():
            await in_group(pytest.skip)

        @pytest.fixture
        async def failing_twice():
            yield
            await in_group(pytest.fail, explode)

        @pytest.fixture
        def outer():
            yield
            events.append("outer")

        @pytest.fixture
        async def cancelled(group):
            group.start_soon(crash)
            await anyio.sleep_forever()

        async def test_skip(): await in_group(pytest.skip, pytest.skip)
        async def test_xfail(): await in_group(pytest.xfail)
        async def test_fail(): await in_group(pytest.fail)
        async def test_skip_and_error(): await in_group(pytest.skip, explode)
        async def test_skip_in_fixture(skipping): ...
        async def test_skip_in_wide_fixture(wide_skipping): ...
        async def test_skip_in_it_again(wide_skipping): ...
        async def test_teardown(outer, failing_twice): ...

        def test_teardown_went_on():
            assert events == ["outer"]

        @pytest.mark.parametrize("outcome", ["skip", "xfail", "fail"])
        async def test_background(kit_test, outcome):
            kit_test.io_loop.add_callback(call, getattr(pytest, outcome))

        async def test_crash(group):
            group.start_soon(crash)
            await anyio.sleep_forever()

        @pytest.mark.parametrize("attempt", [1, 2])
        async def test_crash_in_set_up(cancelled, attempt): ...

        @pytest.mark.xfail
        async def test_cancelled(group):
            group.cancel_scope.cancel()
            await anyio.sleep_forever()

        async def test_exit(): await in_group(pytest.exit)
        async def test_never_reached(): ...
    """
    result = run(tmp_path, source, "--kit", f"--kit-backends={backend}")
    result.check("skip", "skipped", "the reason")
    result.check("xfail", "xfailed")
    result.check("fail", "failed", "Failed: the reason")
    result.check("skip_and_error", "failed", "ValueError: the reason")
    for name in ("skip_in_fixture", "skip_in_wide_fixture", "skip_in_it_again"):
        result.check(name, "skipped setup")
    result.check("teardown", "failed teardown", "ValueError: the reason", "Failed: the reason")
    result.check("teardown_went_on", "passed")
    for outcome in ("skip", "xfail", "fail"):
        result.check(f"background[{outcome}]", "failed", "LostError", "the reason")
    result.check("crash", "failed", "ValueError: boom", absent=["CutShort"])
    for attempt in (1, 2):
        result.check(f"crash_in_set_up[{attempt}]", "failed setup", "ValueError: boom")
    result.check("cancelled", "failed", "CutShort")
    assert "Exit: the reason" in result.output
    assert "never_reached" not in result.outcomes


def test_a_shared_loop_names_the_test_that_started_a_task(tmp_path):
    source = """
        @pytest.fixture(scope="module")
        async def signal():
            return asyncio.Event()

        @pytest.fixture(scope="module")
        async def forgetful():
            crash()
            yield
            events.append("torn down")

        @pytest.fixture(scope="module")
        async def broken_end():
            yield
            explode("at the end")

        async def test_starts(signal):
            async def later():
                await signal.wait()
                explode()
            events.append(asyncio.create_task(later()))

        async def test_wakes(signal):
            signal.set()

        async def test_first_user(forgetful): ...
        async def test_second_user(forgetful): ...
        async def test_last(broken_end): ...
    """
    after = "def test_after():\n import test_it\n assert 'torn down' in test_it.events"
    result = run(tmp_path, source, "--kit", files={"test_later.py": after})
    result.check("starts", "passed")
    result.check("wakes", "failed", "started by the test test_it.py::test_starts")
    result.check("first_user", "failed setup", "never awaited")
    result.check("second_user", "passed")
    result.check("last", "failed teardown", "ValueError: at the end")
    result.check("after", "passed")


def test_mistakes_name_their_remedy(tmp_path):
    source = """
        @pytest.fixture(scope="session")
        async def pool(): ...

        @pytest.fixture
        async def twice():
            yield
            yield

        @pytest.fixture
        async def never():
            return
            yield

        @pytest.fixture(scope="module")
        def wide(kit_test):
            kit_test.backend

        @pytest.mark.kit(timeuot=1)
        async def test_spelling(): ...

        @pytest.mark.kit(3)
        async def test_positional(): ...

        @pytest.mark.kit(strict="maybe")
        async def test_value(): ...

        @pytest.mark.kit(backends=["uvloop"], virtual_time=True)
        async def test_combination(): ...

        both = pytest.mark.kit(backends="asyncio,trio")

        @pytest.mark.parametrize("n", [pytest.param(1, marks=both)])
        async def test_late_backends(n): ...

        from asynctest_kit import AsyncTestCase

        @both
        class Case(AsyncTestCase):
            def test(self): ...

        async def test_clock(kit_test):
            kit_test.clock

        async def test_asks_too_late(request):
            request.getfixturevalue("pool")

        async def test_is_unharmed(pool): ...
        async def test_twice(twice): ...
        async def test_never(never): ...
        async def test_no_loop(wide): ...

        @pytest.mark.xfail
        async def test_generator():
            yield
    """
    result = run(tmp_path, source, "--kit")
    result.check("spelling", "failed setup", "Did you mean 'timeout'?")
    result.check("positional", "failed setup", "takes only keywords")
    result.check("value", "failed setup", "strict='maybe' must be True or False or 'warn'")
    result.check("combination", "failed setup", "can't work on uvloop")
    result.check("late_backends[1]", "failed setup", "came too late")
    result.check("Case::test", "failed", "Use the class keyword")
    result.check("clock", "failed", "virtual_time=True")
    result.check("asks_too_late", "failed", "Take it as an argument")
    result.check("is_unharmed", "passed")
    result.check("twice", "failed teardown", "more than one 'yield'")
    result.check("never", "failed setup", "never did not yield a value")
    result.check("no_loop", "failed setup", "kit_test has no loop here")
    result.check("generator", "failed", "is an async generator")


def test_a_test_cases_timeout_points_at_the_test(tmp_path):
    source = """
        from asynctest_kit import AsyncTestCase

        class Case(AsyncTestCase, timeout=0.1):
            async def test(self):
                await forever()
    """
    result = run(tmp_path, source)
    result.check("Case::test", "failed", ">   async def test(self):", absent=["unittest"])
