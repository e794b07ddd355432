"""The race finder under pytest."""

import re
from xml.etree import ElementTree

import pytest

from tests.plugin.inner_run import ASYNCIO, run

RACE = """
    class Account:
        balance = 0

        async def deposit(self, delay):
            await asyncio.sleep(delay)
            seen = self.balance
            await asyncio.sleep(0.001)
            self.balance = seen + 1

    @pytest.fixture
    async def account():
        yield Account()

    @pytest.mark.parametrize("gap", [0.01])
    async def test_race(account, gap):
        await asyncio.gather(account.deposit(0), account.deposit(gap))
        print("the balance is", account.balance)
        assert account.balance == 2
"""


@pytest.mark.slow
def test_a_race_is_found_replayed_and_kept(tmp_path):
    found = run(tmp_path, RACE, "--kit-explore=100")
    found.check("race[0.01]", "failed", "assert 1 == 2", "ASYNC_TEST_SCHEDULE=")
    captured = found.output.partition("Captured stdout call")[2]
    assert re.findall(r"the balance is \d", captured) == ["the balance is 1"]
    token = re.search(r"ASYNC_TEST_SCHEDULE=([\w.:-]+)", found.output)[1]

    other = "\n    async def test_other(): await asyncio.sleep(0)"
    flags = "--kit-backends=asyncio,uvloop", "-k", "not uvloop"
    replayed = run(tmp_path, RACE + other, *flags, ASYNC_TEST_SCHEDULE=token)
    assert replayed.outcomes == {"race[0.01-asyncio]": "failed", "other[asyncio]": "passed"}
    assert "was made for another test: 1." in replayed.output

    marker = f"\n    pytestmark = pytest.mark.kit(replay={token!r})"
    for source, flags in (
        (RACE + other + marker, ()),
        (RACE + other, ["--kit", f"--kit-replay={token}"]),
    ):
        kept = run(tmp_path, source, "-W", "error", *flags)
        assert kept.outcomes == {"race[0.01]": "failed", "other": "passed"}, kept.output


def test_each_schedule_starts_afresh_and_the_test_counts_once(tmp_path):
    source = """
        import logging

        @pytest.fixture(scope="module")
        def wide():
            events.append("wide")

        @pytest.fixture
        async def own(wide):
            logging.warning("in set-up")
            events.append(asyncio.get_running_loop())
            yield []
            events.append("torn down")

        class TestClass:
            @pytest.mark.kit(explore=20)
            async def test_fresh(self, own, tmp_path, caplog, capsys, record_property):
                assert not vars(self) and not own and not list(tmp_path.iterdir())
                self.used = own.append((tmp_path / "file").touch())
                await asyncio.sleep(3600)
                print("once"), logging.warning("once"), record_property("name", "once")
                assert capsys.readouterr().out == "once\\n" and caplog.messages == ["once"]

        def test_afterwards():
            assert (events.count("wide"), events.count("torn down")) == (1, 21)
            assert len(set(events) - {"wide", "torn down"}) == 21
    """
    result = run(tmp_path, source, "--junit-xml=report.xml", "-o", "junit_family=xunit1").all_pass(
        2
    )
    assert "Tests explored: 1.\nSchedules run: 20." in result.output
    assert (tmp_path / "report.xml").read_text().count('value="once"') == 1


def test_outcomes_and_obstacles(tmp_path):
    source = """
        import time
        from hypothesis import given, strategies

        pytestmark = pytest.mark.kit(explore=5)

        @pytest.fixture(scope="module")
        async def pool(): ...

        @pytest.fixture
        async def bad_end():
            yield
            explode()

        async def test_skip(): pytest.skip("the reason")
        async def test_xfail(): pytest.xfail("the reason")
        async def test_fail(): pytest.fail("the reason")
        async def test_teardown(bad_end): ...
        async def test_deadlock(): await forever()
        async def test_shared(pool): ...
        async def test_subtests(subtests): ...

        @pytest.mark.xfail(strict=True)
        async def test_marked(): explode()

        @pytest.mark.kit(loop_scope="test")
        async def test_own_loop(pool): await asyncio.sleep(3600)

        @pytest.mark.anyio
        async def test_anyio(kit_test, anyio_backend):
            assert kit_test.backend == anyio_backend and kit_test.clock

        @given(strategies.none())
        async def test_property(nothing): ...

        @pytest.mark.kit(replay="nonsense")
        async def test_token(): ...
    """
    result = run(tmp_path, source, "--kit")
    result.check("skip", "skipped setup", "the reason")
    result.check("xfail", "xfailed setup")
    result.check("fail", "failed", "the reason")
    result.check("teardown", "failed", "ValueError: boom")
    result.check("deadlock", "failed", "is deadlocked")
    result.check("shared", "failed setup", "shares one with the fixture pool")
    result.check("subtests", "failed setup", "can't be explored")
    result.check("property", "failed setup", "Hypothesis")
    result.check("token", "failed setup", "nonsense")
    result.check("marked", "xfailed")
    for name in ("own_loop", "anyio[asyncio]", "anyio[trio]"):
        result.check(name, "passed")


@pytest.mark.slow
def test_a_whole_suite_in_workers_with_progress(tmp_path):
    source = """
        import time
        from asynctest_kit import AsyncTestCase
        from asynctest_kit.introspection.real_time import now

        @pytest.fixture(scope="module")
        async def pool(): ...

        async def test_shared(pool): ...

        async def test_needs_real_time(kit_test):
            assert not hasattr(kit_test, "clock")

        @pytest.mark.asyncio
        async def test_slow():
            await asyncio.gather(asyncio.sleep(0.01), asyncio.sleep(0.02))
            until = now() + 0.3
            while now() < until:
                time.sleep(0.05)

        class Case(AsyncTestCase):
            async def test(self):
                await asyncio.gather(asyncio.sleep(0.01), asyncio.sleep(0.02))
    """
    flags = "--kit-explore=4", "--kit-explore-seed=3", "-p", "xdist.plugin", "-n2", *ASYNCIO
    output = run(tmp_path, source, *flags).all_pass(4).output
    assert "Tests explored: 2.\nSchedules run: 8." in output
    assert "ran in the usual order only: 2." in output
    assert re.search(r"test_it.py::test_slow: schedule \d of 4", output)


def test_durations_stay_real_when_every_clock_is_virtual(tmp_path):
    source = """
        import time

        @pytest.fixture
        async def slow():
            await asyncio.sleep(3600)
            yield
            await asyncio.sleep(3600)

        @pytest.mark.kit(virtual_time="all")
        async def test_it(slow):
            began = time.time()
            await asyncio.sleep(3600)
            assert time.time() - began >= 3599
    """
    run(tmp_path, source, "--junit-xml=report.xml").all_pass(1)
    case = ElementTree.parse(tmp_path / "report.xml").find(".//testcase")
    assert 0 <= float(case.get("time")) < 600


def test_a_suite_that_names_the_usual_loop_gets_virtual_time_and_exploring(tmp_path):
    conftest = """
        def pytest_asyncio_loop_factories():
            return {"usual": asyncio.new_event_loop, "own": asyncio.SelectorEventLoop}
    """
    source = """
        @pytest.mark.asyncio
        @pytest.mark.kit(virtual_time=True)
        async def test_hour():
            await asyncio.sleep(3600)

        @pytest.mark.parametrize(
            "anyio_backend",
            [
                ("asyncio", {"loop_factory": asyncio.new_event_loop, "use_uvloop": True}),
                ("asyncio", {"loop_factory": None, "use_uvloop": False}),
            ],
            ids=["named", "unset"],
        )
        @pytest.mark.anyio
        @pytest.mark.kit(explore=3)
        async def test_explored(anyio_backend):
            await asyncio.sleep(3600)
    """
    result = run(tmp_path, source, "--kit", files={"conftest.py": conftest})
    result.check("hour[usual]", "passed")
    result.check("hour[own]", "failed setup", "virtual_time needs the kit's own loop")
    result.check("explored[named]", "passed")
    result.check("explored[unset]", "passed")
