"""As pytest functions, the samples give the outcomes and the causes that they give as cases."""

import functools
import re
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.plugin.inner_run import run
from tests.plugin.samples_as_functions import samples

OUTCOMES = {"pass": "passed", "skip": "skipped", "xfail": "xfailed", "fail": "failed"}
RENAMED = {"A cleanup": "The teardown of the fixture cleanups", "SkipTest": "Skipped"}


def run_samples(group):
    with tempfile.TemporaryDirectory() as folder:
        source = "from tests.plugin.samples_as_functions import *"
        strictest = ("-W", "error") if group == "healthy" else ()
        return run(Path(folder), source, "--tb=short", "-k", f"test_{group}_", *strictest)


@functools.cache
def results():
    groups = "outcomes", "healthy", "lost", "hangs"
    with ThreadPoolExecutor() as pool:  # most of their time is spent waiting for deadlines
        return dict(zip(groups, pool.map(run_samples, groups), strict=True))


@pytest.mark.slow
@pytest.mark.xdist_group("samples as functions")  # one worker runs them, once
@pytest.mark.parametrize(
    ("name", "case", "method"), [pytest.param(*each, id=each[0]) for each in samples()]
)
def test_sample(name, case, method):
    result = results()[name.partition("_")[0]]
    wanted, fragments, absent = method.expected
    for old, new in RENAMED.items():
        fragments = [each.replace(old, new) for each in fragments]
    backends = case._kit_keywords.get("backends", ())
    for test in [f"{name}[{each}]" for each in backends] if len(backends) > 1 else [name]:
        outcome = result.outcomes[test]
        assert re.split("[ ,]", outcome)[0] == OUTCOMES.get(wanted, "failed"), result.reports[test]
        result.check(test, outcome, *fragments, absent=absent)
