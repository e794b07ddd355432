"""The plugin beside pytest's own features and beside other plugins."""

import pytest

from tests.plugin.inner_run import ANYIO, ASYNCIO, run


def test_hypothesis_checks_each_example_by_itself(tmp_path):
    source = """
        from hypothesis import HealthCheck, given, settings, strategies

        settings.register_profile("quick", derandomize=True, database=None, deadline=None)
        settings.load_profile("quick")

        @given(strategies.integers(0, 1000))
        async def test_lost(kit_test, number):
            if number >= 7:
                kit_test.io_loop.add_callback(explode)

        @pytest.mark.kit(timeout=0.2)
        @given(strategies.booleans())
        async def test_hang(stuck):
            if stuck:
                await forever()

        class TestClass:
            @pytest.mark.anyio
            @settings(max_examples=5, suppress_health_check=list(HealthCheck))
            @given(number=strategies.integers())
            async def test_method(self, number):
                events.append(number)

        @pytest.mark.asyncio
        @given(strategies.integers(0, 1000))
        async def test_outcome(number):
            if number >= 3:
                pytest.fail("too big")

        def test_examples_ran():
            assert len(events) == 10
    """
    result = run(tmp_path, source, "--kit", "-p", "_hypothesis_pytestplugin", *ASYNCIO, *ANYIO)
    result.check("lost", "failed", "ValueError: boom", "number=7")
    result.check("hang", "failed", "timed out", "stuck=True")
    result.check("outcome", "failed", "too big", "number=3")
    for name in ("TestClass::test_method[asyncio]", "TestClass::test_method[trio]", "examples_ran"):
        result.check(name, "passed")


def test_rerunfailures_timeout_and_cov(tmp_path):
    source = """
        @pytest.fixture(scope="module")
        async def wide():
            events.append("wide")

        @pytest.fixture
        async def own():
            events.append(asyncio.current_task())
            yield
            events.append("torn down")

        @pytest.mark.flaky(reruns=2)
        async def test_flaky(wide, own):
            assert events.count(asyncio.current_task()) == 1
            if events.count("torn down") < 2:
                asyncio.create_task(crash())

        @pytest.mark.timeout(0.3, func_only=True)
        async def test_their_limit(own):
            await forever()

        async def test_after():
            assert (events.count("wide"), events.count("torn down")) == (1, 4)
    """
    plugins = "-p", "pytest_rerunfailures", "-p", "pytest_timeout", "-p", "pytest_cov.plugin"
    coverage = "--cov=covered", "--cov-report=term-missing"
    files = {
        "covered.py": "async def used():\n    await asyncio.sleep(0)\n    return 1",
        "test_uses.py": "import covered\nasync def test_uses(): await covered.used()",
    }
    result = run(tmp_path, source, "--kit", *plugins, *coverage, files=files)
    result.check("flaky", "rerun, rerun", "ValueError: boom")
    result.check("their_limit", "failed", "Timeout")
    result.check("after", "passed")
    assert "1 failed, 3 passed, 2 rerun" in result.output
    missed = next(line for line in result.output.splitlines() if line.startswith("covered.py"))
    assert missed.split()[2] == "3"  # the bodies of explode, crash and forever


@pytest.mark.slow
def test_pdb_finds_the_test_as_it_failed_and_stops_the_clock(tmp_path):
    source = """
        @pytest.fixture
        async def pool():
            yield (state := ["open"])
            state.clear()

        async def test_failure(pool):
            assert not pool

        async def test_hang(pool):
            await forever()

        async def test_breakpoint():
            breakpoint()
            await asyncio.sleep(0)
    """
    commands = "p 'first', pool\nc\np 'second', pool\nc\nimport time; time.sleep(0.8)\nc\n"
    result = run(tmp_path, source, "--kit", "--pdb", "--kit-timeout=0.5", input=commands)
    assert "('first', ['open'])" in result.output and "('second', ['open'])" in result.output
    assert list(result.outcomes.values()) == ["failed", "failed", "passed"], result.output


def test_ctrl_c_still_tears_down(tmp_path):
    source = """
        import signal

        @pytest.fixture(scope="session")
        async def wide():
            yield
            print("wide is torn down")

        @pytest.fixture
        async def own(wide):
            yield
            print("own is torn down")

        async def test_interrupted(own):
            signal.signal(signal.SIGINT, signal.default_int_handler)
            asyncio.get_running_loop().call_soon(signal.raise_signal, signal.SIGINT)
            await forever()
    """
    result = run(tmp_path, source, "--kit", "-s")
    assert result.status == 2
    assert "own is torn down\nwide is torn down" in result.output


def test_set_up_plan_runs_nothing(tmp_path):
    source = """
        @pytest.fixture(scope="module")
        async def wide(): explode()

        @pytest.mark.anyio
        async def test_it(wide): explode()
    """
    result = run(tmp_path, source, "--kit", "--setup-plan")
    assert result.status == 0 and "SETUP    M wide" in result.output, result.output
