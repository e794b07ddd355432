"""The conformance harness must be able to fail."""

import textwrap
import unittest

import pytest

from conformance import recording, suite
from conformance.comparison import Comparison
from conformance.recording import Outcome, Recorder
from tests.inner import ROOT, python

PASSED, FAILED, SKIPPED = Outcome("passed"), Outcome("failed", "why"), Outcome("skipped")
ORIGINAL = {f"t[{number}]": PASSED for number in range(100)}


def compare(kit, original=ORIGINAL, **differences):
    peer = suite.Suite("Peer", [], {}, print, 100, 0.99, differences=differences)
    return Comparison(peer, original, kit)


def test_equal_runs_conform():
    expected = "Peer: 100 of the original's 100 passes (100.00%; 99% needed): ok"
    assert compare(ORIGINAL).figures() == expected


@pytest.mark.parametrize("outcome", [FAILED, SKIPPED, None])
def test_a_lost_pass_must_be_listed(outcome):
    kit = {test: each for test, each in {**ORIGINAL, "t[7]": outcome}.items() if each}
    assert list(compare(kit).problems()) == ["unlisted differences: 1"]
    listed = compare(kit, t="a private name")
    assert list(listed.problems()) == []
    assert list(listed.details()) == ["listed: t[7]\n    a private name"]


def test_listed_differences_count_against_the_threshold():
    kit = {**ORIGINAL, "t[1]": FAILED, "t[2]": FAILED}
    assert list(compare(kit, t="known").problems()) == ["under 99% pass on the kit"]


def test_a_failure_that_only_the_kit_has_is_a_difference():
    assert compare({**ORIGINAL, "module": FAILED}).unlisted == ["module"]


def test_a_broken_baseline_proves_nothing():
    assert "only 0 pass on the original" in compare({}, original={}).figures()


def test_a_retry_forgives_only_a_pass_and_says_so():
    comparison = compare({**ORIGINAL, "t[1]": FAILED, "t[2]": FAILED})
    comparison.retry(lambda tests: {"t[1]": PASSED, "t[2]": SKIPPED})
    assert comparison.unlisted == ["t[2]"]
    assert "passed only when run again: t[1]" in comparison.details()


def test_a_test_gets_the_worst_of_its_outcomes(tmp_path):
    class Case(unittest.TestCase):
        def test_cleanup(self):
            self.addCleanup(self.fail)

        def test_pass(self):
            pass

        def test_subtest(self):
            with self.subTest(1):
                self.fail()

    Recorder(tmp_path / "out").run_unittest(unittest.TestLoader().loadTestsFromTestCase(Case))
    statuses = [outcome.status for outcome in recording.read(tmp_path / "out").values()]
    assert statuses == ["failed", "passed", "failed"]


def test_the_swap_reaches_pytests_tests_and_blocks_the_rest(tmp_path):
    (tmp_path / "peer" / "testing").mkdir(parents=True)
    for name in ("peer/__init__", "peer/testing/__init__", "peer/testing/client", "ours"):
        (tmp_path / f"{name}.py").touch()
    tests = """
        import pytest, peer, ours

        def test_swapped():
            from peer import testing
            assert testing is ours is peer.testing

        def test_blocked():
            import peer.testing.client

        def test_teardown(request):
            request.addfinalizer(pytest.fail)
    """
    (tmp_path / "test_it.py").write_text(textwrap.dedent(tests))
    script = """
        import pathlib
        from conformance import inside, recording
        inside.swap({"peer.testing": "ours"})
        recording.Recorder(pathlib.Path("out")).run_pytest()
    """
    variables = {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    done = python("-c", textwrap.dedent(script), cwd=tmp_path, **variables)
    statuses = [outcome.status for outcome in recording.read(tmp_path / "out").values()]
    assert statuses == ["passed", "failed", "failed"], done.stdout


def test_a_suite_with_no_swaps_runs_under_the_kits_flag(tmp_path):
    tests = """
        import asyncio

        async def test_sound(): ...

        async def test_lost():
            asyncio.get_running_loop().call_soon(divmod, 1, 0)
    """
    (tmp_path / "test_it.py").write_text(textwrap.dedent(tests))
    script = """
        import sys
        from conformance import inside, suite
        suite.load = lambda name: suite.Suite(name, [], {}, lambda to: to.run_pytest(), 0, 1)
        inside.main("peer", sys.argv[1], sys.argv[1], [], False)
    """
    variables = {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    for side, expected in {"kit": "passed passed", "kit-strict": "passed failed"}.items():
        done = python("-c", textwrap.dedent(script), side, cwd=tmp_path, **variables)
        statuses = [outcome.status for outcome in recording.read(tmp_path / side).values()]
        assert statuses == expected.split(), done.stdout


@pytest.mark.parametrize("name", suite.names())
def test_each_suite_is_pinned(name):
    declared = suite.load(name)
    assert all("==" in each for each in (*declared.requirements, declared.sdist or "=="))
